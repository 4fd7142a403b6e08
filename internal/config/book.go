package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// BookFile holds a host's address book:
//
//	0  a bookFrame whose body is: cluster u64 | CRC32C u32 of the entries
//	28 address.Entry...
const BookFile = "addresses"

const bookHeader = 28

var bookFrame = host.Frame{Magic: "EWADDRES", Version: 1}

// LoadBook reads the address book in a replica's folder. A folder need not have one.
func LoadBook(dir string, cluster uint64) ([]address.Entry, error) {
	path := filepath.Join(dir, BookFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	header, err := bookFrame.Get(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	h, body := wire.NewDecoder(header), data[min(bookHeader, len(data)):]
	if id := h.U64(); id != cluster {
		return nil, fmt.Errorf("%s %w: it is of cluster %s", path, host.ErrForeign, FormatID(id))
	}
	var entries []address.Entry
	d := wire.NewDecoder(body)
	for d.Len() > 0 && d.Err() == nil {
		entries = append(entries, address.Decode(&d))
	}
	if d.Err() != nil || h.U32() != host.Checksum(0, body) {
		return nil, fmt.Errorf("%s: %w", path, host.ErrDamaged)
	}
	return entries, nil
}

// SaveBook replaces the address book of a folder whose lock the caller holds.
func SaveBook(dir string, cluster uint64, entries []address.Entry) error {
	le, data := binary.LittleEndian, make([]byte, bookHeader)
	for _, e := range entries {
		data = e.Append(data)
	}
	bookFrame.Put(data[:bookHeader], le.AppendUint32(le.AppendUint64(nil, cluster), host.Checksum(0, data[bookHeader:])))
	// It holds no secret, and the replica's user must be able to read one that root wrote.
	return durable.ReplaceMode(filepath.Join(dir, BookFile), 0o644, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}
