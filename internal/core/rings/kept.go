package rings

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/nvm"
)

// A kept ring is the file meta/rings-EPOCH in its shard's folder. Its first page is a frame, whose body is
//
//	length u64 | CRC32C u32
//
// of what follows that page:
//
//	per log:   held u64 | lost u8 | entries u32
//	per entry: index u64 | term u64 | commit u64 | sum u32 | flags u8 | size u32 | payload
const (
	keptDir    = "meta"
	keptPrefix = "rings-"
)

var (
	le        = binary.LittleEndian
	keptFrame = host.Frame{Magic: "EYEWKEPT", Version: 1}
)

type keptLog struct {
	Held    uint64
	Lost    bool
	Entries uint32
}

type keptEntry struct {
	nvm.Slot
	Size uint32
}

func keptPath(dir string, epoch uint64) string {
	return path.Join(dir, keptDir, fmt.Sprintf("%s%016x", keptPrefix, epoch))
}

func writeKept(fsys host.FS, dir string, found *nvm.Recovered) (err error) {
	var body []byte
	for _, log := range found.Logs {
		if body, err = binary.Append(body, le, keptLog{log.Held, log.Lost, uint32(len(log.Entries))}); err != nil {
			return err
		}
		for _, e := range log.Entries {
			if body, err = binary.Append(body, le, keptEntry{e.Slot, uint32(len(e.Payload))}); err != nil {
				return err
			}
			body = append(body, e.Payload...)
		}
	}
	image := host.Aligned((len(body) + 2*host.PageSize - 1) / host.PageSize * host.PageSize)
	keptFrame.Put(image[:host.PageSize], le.AppendUint32(le.AppendUint64(nil, uint64(len(body))), host.Checksum(0, body)))
	copy(image[host.PageSize:], body)

	name := keptPath(dir, found.Epoch)
	f, err := fsys.Create(name)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(image, 0)
	if err = errors.Join(err, f.Close()); err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	return fsys.SyncDir(path.Dir(name))
}

func readKept(fsys host.FS, dir string, epoch uint64) (found nvm.Recovered, err error) {
	name := keptPath(dir, epoch)
	f, err := fsys.Open(name)
	if err != nil {
		return found, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return found, err
	}
	image := host.Aligned(max(int(size)/host.PageSize, 1) * host.PageSize)
	if err = host.ReadPages(f, image, 0); err == nil {
		found.Logs, err = parseKept(image)
	}
	if err != nil {
		return nvm.Recovered{}, fmt.Errorf("%s: %w", name, err)
	}
	found.Epoch = epoch
	return found, nil
}

func parseKept(image []byte) (logs []nvm.RecoveredLog, err error) {
	head, err := keptFrame.Get(image[:host.PageSize])
	if err != nil {
		return nil, err
	}
	body := image[host.PageSize:]
	if len(head) != 12 || le.Uint64(head) > uint64(len(body)) {
		return nil, host.ErrDamaged
	}
	if body = body[:le.Uint64(head)]; host.Checksum(0, body) != le.Uint32(head[8:]) {
		return nil, host.ErrDamaged
	}
	for len(body) > 0 {
		var l keptLog
		n, err := binary.Decode(body, le, &l)
		if err != nil {
			return nil, host.ErrDamaged
		}
		body = body[n:]
		log := nvm.RecoveredLog{Held: l.Held, Lost: l.Lost}
		for range l.Entries {
			var e keptEntry
			if n, err = binary.Decode(body, le, &e); err != nil || int(e.Size) > len(body)-n {
				return nil, host.ErrDamaged
			}
			log.Entries = append(log.Entries, nvm.RecoveredEntry{Slot: e.Slot, Payload: body[n:][:e.Size]})
			body = body[n+int(e.Size):]
		}
		logs = append(logs, log)
	}
	return logs, nil
}

// removeKept durably removes all of a shard's kept rings.
func removeKept(fsys host.FS, dir string) error {
	dir = path.Join(dir, keptDir)
	names, err := fsys.List(dir)
	if err != nil {
		return err
	}
	for _, name := range names {
		if strings.HasPrefix(name, keptPrefix) {
			if err := errors.Join(fsys.Remove(path.Join(dir, name)), fsys.SyncDir(dir)); err != nil {
				return err
			}
		}
	}
	return nil
}
