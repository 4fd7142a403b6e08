package resp

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"strconv"
	"strings"
)

const (
	// maxCommand bounds the arguments of a command, each counted with argOverhead.
	maxCommand  = 16 << 20
	argOverhead = 32

	// These four are Redis's own.
	maxLine         = 64 << 10
	maxBulk         = 512 << 20
	maxStrangerArgs = 10
	maxStrangerBulk = 16 << 10
)

// protocolError ends a connection, since nothing after it can be trusted to be a command.
type protocolError string

func (e protocolError) Error() string { return "ERR Protocol error: " + string(e) }

// skipError is the reply to a command that was too large to keep. The connection goes on.
type skipError string

func (e skipError) Error() string { return string(e) }

const (
	errLargeCommand skipError = "ERR the command is over the limit of 16 MiB"
	errNoMemory     skipError = "OOM the connections hold too much in large commands, transactions and unread replies"
)

// reader parses commands, in either of their forms:
//
//	*COUNT CRLF { $LENGTH CRLF bytes CRLF }...
//	word "quoted word"... LF
type reader struct {
	in     *bufio.Reader
	memory loan
}

// next returns a command of at least one word, which the caller may keep.
// A peer that is not trusted gets smaller limits.
func (r *reader) next(trusted bool) (args [][]byte, err error) {
	for len(args) == 0 && err == nil {
		r.memory.resize(0)
		var first []byte
		switch first, err = r.in.Peek(1); {
		case err != nil:
		case first[0] == '*':
			args, err = r.array(trusted)
		default:
			args, err = r.inline()
		}
	}
	return args, err
}

// line returns a line without its end. It is valid until the next read.
func (r *reader) line(tooLong protocolError) ([]byte, error) {
	var long []byte
	for {
		part, err := r.in.ReadSlice('\n')
		if long != nil || err != nil {
			long = append(long, part...)
			part = long
		}
		switch {
		case len(part) > maxLine:
			return nil, tooLong
		case err == nil:
			return bytes.TrimSuffix(part[:len(part)-1], []byte("\r")), nil
		case !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
	}
}

func (r *reader) array(trusted bool) ([][]byte, error) {
	header, err := r.line("too big mbulk count string")
	if err != nil {
		return nil, err
	}
	count, ok := integer(header[1:])
	switch {
	case !ok || count > math.MaxInt32:
		return nil, protocolError("invalid multibulk length")
	case count > maxStrangerArgs && !trusted:
		return nil, protocolError("unauthenticated multibulk length")
	}
	var (
		args    = make([][]byte, 0, min(max(count, 0), 64))
		skipped error
	)
	for range count {
		size, err := r.bulkSize(trusted)
		if err != nil {
			return nil, err
		}
		switch total := r.memory.size + size + argOverhead; {
		case skipped != nil:
		case total > maxCommand:
			skipped = errLargeCommand
		case !r.memory.resize(total):
			skipped = errNoMemory
		}
		if skipped != nil {
			args = nil
			r.memory.resize(0)
			_, err = r.in.Discard(size + 2)
		} else {
			var arg []byte
			arg, err = r.bulk(size)
			args = append(args, arg)
		}
		if err != nil {
			return nil, err
		}
	}
	return args, skipped
}

func (r *reader) bulkSize(trusted bool) (int, error) {
	header, err := r.line("too big bulk count string")
	switch {
	case err != nil:
		return 0, err
	case len(header) == 0:
		return 0, protocolError("expected '$', got ' '")
	case header[0] != '$':
		return 0, protocolError("expected '$', got '" + string(header[:1]) + "'")
	}
	size, ok := integer(header[1:])
	switch {
	case !ok || size < 0 || size > maxBulk:
		return 0, protocolError("invalid bulk length")
	case size > maxStrangerBulk && !trusted:
		return 0, protocolError("unauthenticated bulk length")
	}
	return int(size), nil
}

func (r *reader) bulk(size int) ([]byte, error) {
	arg := make([]byte, size+2)
	if _, err := io.ReadFull(r.in, arg); err != nil {
		return nil, err
	}
	if string(arg[size:]) != "\r\n" {
		return nil, protocolError("a bulk string is longer than its stated length")
	}
	return arg[:size:size], nil
}

func (r *reader) inline() (args [][]byte, err error) {
	line, err := r.line("too big inline request")
	if err != nil {
		return nil, err
	}
	for {
		if line = bytes.TrimLeft(line, blanks); len(line) == 0 {
			return args, nil
		}
		word, rest, ok := cutWord(line)
		if !ok {
			return nil, protocolError("unbalanced quotes in request")
		}
		args, line = append(args, word), rest
	}
}

const blanks = " \t\r\n\v\f"

func blank(c byte) bool { return strings.IndexByte(blanks, c) >= 0 }

// cutWord takes one word of an inline command. A quote may open anywhere in it, and its close ends it.
func cutWord(line []byte) (word, rest []byte, ok bool) {
	var quote byte
	for word = []byte{}; len(line) > 0; line = line[1:] {
		switch c := line[0]; {
		case quote == 0 && blank(c):
			return word, line, true
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote != 0 && c == quote:
			return word, line[1:], len(line) == 1 || blank(line[1])
		case c == '\\' && len(line) > 1 && (quote == '"' || quote == '\'' && line[1] == '\''):
			value, used := unescape(line[1:])
			word, line = append(word, value), line[used:]
		default:
			word = append(word, c)
		}
	}
	return word, nil, quote == 0
}

// unescape reads what follows a backslash.
func unescape(text []byte) (value byte, used int) {
	var decoded [1]byte
	if text[0] == 'x' && len(text) >= 3 {
		if _, err := hex.Decode(decoded[:], text[1:3]); err == nil {
			return decoded[0], 3
		}
	}
	if i := strings.IndexByte("nrtba", text[0]); i >= 0 {
		return "\n\r\t\b\a"[i], 1
	}
	return text[0], 1
}

// integer accepts only a number's one canonical form: no "+1", "01" or "-0".
func integer(text []byte) (int64, bool) {
	var canonical [len("-9223372036854775808")]byte
	if len(text) > len(canonical) {
		return 0, false
	}
	n, err := strconv.ParseInt(string(text), 10, 64)
	return n, err == nil && bytes.Equal(strconv.AppendInt(canonical[:0], n, 10), text)
}
