package chunks

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/storage/bitflip"
)

// Damage is an error about a chunk that is missing, unreadable or fails its checksum.
type Damage struct {
	Chunk
	message string
}

func (d *Damage) Error() string { return d.message }

// Unwrap makes it match a rocks.Damage, and so host.ErrDamaged.
func (d *Damage) Unwrap() error {
	return &rocks.Damage{Table: d.File.Name(), Offset: d.Offset, Message: d.message}
}

var errChecksum = errors.New("checksum mismatch")

// Reader reads chunks from the files in Dir. It keeps the last file open until Close.
type Reader struct {
	Dir string

	number File
	file   *os.File
	buffer []byte
}

// Read returns a checked chunk, which is valid until the next call.
func (r *Reader) Read(c Chunk) ([]byte, error) {
	value, err := r.unchecked(c.Ref)
	if err == nil && host.Checksum(0, value) != c.crc {
		err = errChecksum
	}
	switch {
	case err == nil:
		return value, nil
	case isDamage(err):
		c.Key = bytes.Clone(c.Key)
		return nil, &Damage{c, fmt.Sprintf("a damaged chunk in %s at offset %d: %v", c.File.in(r.Dir), c.Offset, err)}
	}
	return nil, err
}

func isDamage(err error) bool {
	kinds := []error{errChecksum, io.EOF, fs.ErrNotExist, syscall.EIO, syscall.EBADMSG, syscall.EUCLEAN}
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

func (r *Reader) unchecked(ref Ref) ([]byte, error) {
	if r.file == nil || r.number != ref.File {
		r.Close()
		// os.Open would spend several more calls on trying to poll the file.
		path := ref.File.in(r.Dir)
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			return nil, &os.PathError{Op: "open", Path: path, Err: err}
		}
		r.number, r.file = ref.File, os.NewFile(uintptr(fd), path)
	}
	r.buffer = slices.Grow(r.buffer[:0], int(ref.Size))
	value := r.buffer[:ref.Size:ref.Size]
	_, err := r.file.ReadAt(value, ref.Offset)
	return value, err
}

// Close closes the open file. The Reader may be used again.
func (r *Reader) Close() {
	if r.file != nil {
		_ = r.file.Close() // nothing was written
		r.file = nil
	}
}

// Uncache makes later reads of a file go to the device, where the page cache could hide damage.
func Uncache(dir string, f File) {
	if file, err := os.Open(f.in(dir)); err == nil {
		defer file.Close()
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // only advice
	}
}

// Correct undoes a single flipped bit, and reports whether the chunk is good now.
func Correct(dir string, c Ref) (good bool, err error) {
	r := Reader{Dir: dir}
	defer r.Close()
	value, err := r.unchecked(c)
	if isDamage(err) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	syndrome := host.Checksum(0, value) ^ c.crc
	if syndrome == 0 || !bitflip.Undo(value, syndrome, func() bool { return xxhash.Sum64(value) == c.hash }) {
		return syndrome == 0, nil
	}
	file, err := os.OpenFile(c.File.in(dir), os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) { // collected meanwhile
		return false, nil
	} else if err != nil {
		return false, err
	}
	// These are the original bytes, so they are right for any other link too.
	_, err = file.WriteAt(value, c.Offset)
	err = errors.Join(err, file.Sync(), file.Close())
	return err == nil, err
}
