// Package textfile decodes text as people save it: UTF-8 with or without a
// byte-order mark, or UTF-16, with any line ending. It never guesses a code page
// and never substitutes a character. It also words the messages about such text, so
// that they show the characters that are really there.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"
)

// Error is a fault in a user's file. Line is 0 if no one line is to blame.
type Error struct {
	Name string
	Line int
	Err  error
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.Name, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.Name, e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

var errTooLong = errors.New("line too long")

var byteOrderMark = []byte("\ufeff")

// Lines reads a stream one line at a time, in bounded memory.
type Lines struct {
	name    string
	limit   int
	scanner *bufio.Scanner
	number  int
	line    []byte
	err     error

	searched int  // how much of the pending line is known to hold no line ending
	afterCR  bool // the last line ended in CR, so an LF next belongs to it
}

// NewLines reads r, which errors call name. A line may have up to limit bytes.
func NewLines(name string, r io.Reader, limit int) *Lines {
	in := &decoder{in: bufio.NewReaderSize(r, 64<<10)}
	l := &Lines{name: name, limit: limit, scanner: bufio.NewScanner(in)}
	l.scanner.Buffer(make([]byte, 64<<10), limit+16)
	l.scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		// A line that an error cut short is not a line.
		return l.split(data, atEOF && !in.failed)
	})
	return l
}

func (l *Lines) split(data []byte, atEOF bool) (int, []byte, error) {
	start := 0
	if l.afterCR && len(data) > 0 && data[0] == '\n' {
		start = 1
	}
	from := max(start, l.searched)
	end := len(data)
	if i := bytes.IndexByte(data[from:], '\n'); i >= 0 {
		end = from + i
	}
	if i := bytes.IndexByte(data[from:end], '\r'); i >= 0 {
		end = from + i
	}
	switch {
	case end-start > l.limit+len(byteOrderMark):
		return 0, nil, errTooLong
	case end < len(data):
		l.searched, l.afterCR = 0, data[end] == '\r'
		return end + 1, data[start:end], nil
	case atEOF && end > start:
		l.searched, l.afterCR = 0, false
		return end, data[start:end], nil
	}
	l.searched = end
	return 0, nil, nil
}

// Next advances to the next line that is not blank. When it returns false, see Err.
func (l *Lines) Next() bool {
	for l.NextAny() {
		if len(bytes.TrimSpace(l.line)) > 0 {
			return true
		}
	}
	return false
}

// NextAny advances to the next line, blank or not.
func (l *Lines) NextAny() bool {
	if l.err != nil {
		return false
	}
	l.number++
	more, err := l.scanner.Scan(), error(nil)
	// Files that were joined have a mark at the start of each.
	l.line = bytes.TrimPrefix(l.scanner.Bytes(), byteOrderMark)
	if !more {
		err = l.scanner.Err()
	}
	switch {
	case errors.Is(err, errTooLong) || len(l.line) > l.limit:
		l.err = l.Errorf("the line is longer than the limit of %d bytes", l.limit)
	case err != nil:
		l.err = l.Errorf("%w", err)
	case !utf8.Valid(l.line):
		l.err = l.Errorf("%w", notUTF8(l.line))
	}
	return more && l.err == nil
}

// Bytes returns the line as UTF-8, without its ending. It is valid until the next line.
func (l *Lines) Bytes() []byte { return l.line }

// Number returns the line's number, from 1.
func (l *Lines) Number() int { return l.number }

// Err returns what ended the lines early, as an *Error.
func (l *Lines) Err() error { return l.err }

// Errorf returns an *Error that blames the current line.
func (l *Lines) Errorf(format string, args ...any) error {
	return &Error{Name: l.name, Line: l.number, Err: fmt.Errorf(format, args...)}
}

// ReadAll returns up to limit bytes of text as UTF-8 with LF line endings.
func ReadAll(name string, r io.Reader, limit int) ([]byte, error) {
	var text []byte
	lines := NewLines(name, r, limit)
	for lines.NextAny() {
		text = append(append(text, lines.Bytes()...), '\n')
		if len(text) > limit {
			return nil, &Error{Name: name, Err: fmt.Errorf("the file is larger than the limit of %d bytes", limit)}
		}
	}
	return text, lines.Err()
}
