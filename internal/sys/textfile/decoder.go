package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

var (
	errUTF32    = errors.New("the file is UTF-32; save it as UTF-8 or UTF-16")
	errNotUTF16 = errors.New("not valid UTF-16: half of a character is missing")
)

// decoder turns UTF-16 into UTF-8 and passes anything else through. It is
// written here because x/text replaces broken characters without saying so,
// which would store changed data.
type decoder struct {
	in       *bufio.Reader
	detected bool
	order    binary.ByteOrder // nil for UTF-8
	failed   bool
	pending  []byte
	char     [utf8.UTFMax]byte
}

func (d *decoder) detect() error {
	d.detected = true
	// Look no further than needed: on a pipe, more may be long in coming.
	head, err := d.in.Peek(2)
	if len(head) < 2 {
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}
	switch {
	case head[0] == 0xff && head[1] == 0xfe, head[0] != 0 && head[1] == 0:
		d.order = binary.LittleEndian
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0:
		d.order = binary.BigEndian
	default:
		return nil
	}
	if head, _ = d.in.Peek(4); bytes.HasPrefix(head, []byte{0, 0}) || bytes.HasSuffix(head, []byte{0, 0}) {
		return errUTF32
	}
	return nil
}

func (d *decoder) Read(p []byte) (int, error) {
	n, err := d.read(p)
	d.failed = err != nil && !errors.Is(err, io.EOF)
	return n, err
}

func (d *decoder) read(p []byte) (n int, err error) {
	if !d.detected {
		if err := d.detect(); err != nil {
			return 0, err
		}
	}
	if d.order == nil {
		return d.in.Read(p)
	}
	for n < len(p) {
		if len(d.pending) == 0 {
			if n > 0 && d.in.Buffered() == 0 {
				break
			}
			r, err := d.readRune()
			if err != nil {
				return n, err
			}
			d.pending = utf8.AppendRune(d.char[:0], r)
		}
		copied := copy(p[n:], d.pending)
		d.pending, n = d.pending[copied:], n+copied
	}
	return n, nil
}

func (d *decoder) readRune() (rune, error) {
	first, err := d.readUnit()
	if err != nil || !utf16.IsSurrogate(first) {
		return first, err
	}
	second, err := d.readUnit()
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	if r := utf16.DecodeRune(first, second); r != utf8.RuneError {
		return r, nil
	}
	return 0, errNotUTF16
}

func (d *decoder) readUnit() (rune, error) {
	unit, err := d.in.Peek(2)
	switch {
	case len(unit) == 1 && errors.Is(err, io.EOF):
		return 0, errNotUTF16
	case err != nil:
		return 0, err
	}
	r := rune(d.order.Uint16(unit))
	_, err = d.in.Discard(2)
	return r, err
}
