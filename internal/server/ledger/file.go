package ledger

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Each file is a frame and then its contents. The frame's body:
//
//	cluster u64 | host u16 | CRC32C of the contents u32
const (
	bodySize = 14
	headSize = 16 + bodySize
)

// file is one of the package's two files.
type file struct {
	frame host.Frame
	path  string
	owner Owner
}

// read fails with fs.ErrNotExist, or with host.ErrDamaged, ErrForeign or ErrNewerFormat.
func (f file) read() ([]byte, error) {
	data, err := os.ReadFile(f.path)
	if err != nil {
		return nil, err
	}
	le := binary.LittleEndian
	body, err := f.frame.Get(data)
	switch {
	case err != nil:
	case len(body) != bodySize || le.Uint32(body[10:]) != host.Checksum(0, data[headSize:]):
		err = host.ErrDamaged
	case Owner{le.Uint64(body), le.Uint16(body[8:])} != f.owner:
		err = host.ErrForeign
	default:
		return data[headSize:], nil
	}
	return nil, fmt.Errorf("%s: %w", f.path, err)
}

func (f file) write(contents []byte) error {
	le := binary.LittleEndian
	head := make([]byte, headSize, headSize+len(contents))
	f.frame.Put(head, le.AppendUint32(le.AppendUint16(le.AppendUint64(nil, f.owner.Cluster), f.owner.Host), host.Checksum(0, contents)))
	if err := durable.MkdirAll(filepath.Dir(f.path), 0o700); err != nil {
		return err
	}
	return durable.WriteFile(f.path, append(head, contents...))
}
