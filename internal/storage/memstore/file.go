package memstore

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// The file, little-endian, with varint lengths before keys and values:
//
//	"EWMS" | version u32 | { family u8 | key | value }... | CRC32C of all before u32
const (
	fileName   = "state"
	magic      = "EWMS"
	version    = 1
	headerSize = 8
	sumSize    = 4
)

// Create makes an empty store in a new folder.
func Create(dir string) error { return create(dir, new(state)) }

// Open loads the store in dir, which Flush then rewrites whole. A missing store
// is fs.ErrNotExist.
func Open(dir string) (*Store, error) {
	path := filepath.Join(dir, fileName)
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	s, err := decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &Store{dir: dir, live: s}, nil
}

// Move puts the closed store in one folder in place of that in another, which need not exist, in one step.
func Move(from, to string) error {
	if !durable.Exists(to) {
		if err := os.Rename(from, to); err != nil {
			return err
		}
		return durable.SyncDir(filepath.Dir(to))
	}
	if err := os.Rename(filepath.Join(from, fileName), filepath.Join(to, fileName)); err != nil {
		return err
	}
	return errors.Join(durable.SyncDir(to), os.Remove(from))
}

func create(dir string, s *state) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	if err := save(dir, s); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(dir))
}

func save(dir string, s *state) error {
	return durable.Replace(filepath.Join(dir, fileName), s.encode)
}

func (s *state) encode(out io.Writer) error {
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	w := bufio.NewWriter(io.MultiWriter(out, sum))
	record := binary.LittleEndian.AppendUint32([]byte(magic), version)
	_, err := w.Write(record)
	for f := range s {
		s[f].Scan(func(key string, value []byte) bool {
			record = append(record[:0], byte(f))
			record = append(binary.AppendUvarint(record, uint64(len(key))), key...)
			record = append(binary.AppendUvarint(record, uint64(len(value))), value...)
			_, err = w.Write(record)
			return err == nil
		})
	}
	if err := errors.Join(err, w.Flush()); err != nil {
		return err
	}
	return binary.Write(out, binary.LittleEndian, sum.Sum32())
}

func decode(data []byte) (*state, error) {
	end := len(data) - sumSize
	if end < headerSize || string(data[:len(magic)]) != magic ||
		host.Checksum(0, data[:end]) != binary.LittleEndian.Uint32(data[end:]) {
		return nil, host.ErrDamaged
	}
	if v := binary.LittleEndian.Uint32(data[len(magic):]); v > version {
		return nil, fmt.Errorf("format %d: %w", v, host.ErrNewerFormat)
	}
	s := new(state)
	for rest := data[headerSize:end]; len(rest) > 0; {
		f := store.Family(rest[0])
		key, afterKey, okKey := cutField(rest[1:])
		value, afterValue, okValue := cutField(afterKey)
		if f >= store.Families || !okKey || !okValue {
			return nil, fmt.Errorf("malformed record at byte %d: %w", end-len(rest), host.ErrDamaged)
		}
		s[f].Load(string(key), bytes.Clone(value))
		rest = afterValue
	}
	return s, nil
}

func cutField(p []byte) (field, rest []byte, ok bool) {
	size, n := binary.Uvarint(p)
	if n <= 0 || size > uint64(len(p)-n) {
		return nil, nil, false
	}
	return p[n : n+int(size)], p[n+int(size):], true
}
