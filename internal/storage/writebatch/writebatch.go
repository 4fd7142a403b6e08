// Package writebatch parses a RocksDB WriteBatch that a program hands to the C library. It keeps no
// state. It refuses any operation that Eyewall cannot apply, since skipping one would lose data.
package writebatch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Why a WriteBatch is refused.
var (
	ErrMalformed   = errors.New("malformed WriteBatch")
	ErrUnsupported = errors.New("unsupported WriteBatch operation")
)

// Sink takes a batch's operations in order. The slices point into the batch.
type Sink interface {
	Put(key, value []byte)
	Delete(key []byte)
	// DeleteRange is never given an empty range, so to is never empty.
	DeleteRange(from, to []byte)
}

// A WriteBatch, where a string is a varint length and that many bytes:
//
//	sequence u64 | count u32 | { tag u8 | [column family varint] | strings }...
const headerSize = 12

type kind struct {
	name      string
	family    bool
	operation operation
}

type operation int

const (
	unsupported operation = iota
	put
	remove
	removeRange
	noop
)

// kinds is indexed by tag. Its names are those of the methods that write each.
var kinds = [...]kind{
	0x00: {"Delete", false, remove},
	0x01: {"Put", false, put},
	0x02: {name: "Merge"},
	0x03: {name: "PutLogData"},
	0x04: {"Delete", true, remove},
	0x05: {"Put", true, put},
	0x06: {name: "Merge"},
	0x07: {"SingleDelete", false, remove},
	0x08: {"SingleDelete", true, remove},
	0x09: {name: "BeginPrepare"},
	0x0a: {name: "EndPrepare"},
	0x0b: {name: "Commit"},
	0x0c: {name: "Rollback"},
	0x0d: {"Noop", false, noop},
	0x0e: {"DeleteRange", true, removeRange},
	0x0f: {"DeleteRange", false, removeRange},
	0x10: {name: "PutBlobIndex"},
	0x11: {name: "PutBlobIndex"},
	0x12: {name: "BeginPrepare"},
	0x13: {name: "BeginUnprepare"},
	0x14: {name: "Delete with a timestamp"},
	0x15: {name: "Commit with a timestamp"},
	0x16: {name: "PutEntity"},
	0x17: {name: "PutEntity"},
}

// Parse hands a batch's operations to sink. After an error, sink holds only some of them.
func Parse(data []byte, sink Sink) error {
	if len(data) < headerSize {
		return fmt.Errorf("%w: %d bytes are less than its header", ErrMalformed, len(data))
	}
	var count uint64
	for p := (parser{rest: data[headerSize:]}); len(p.rest) > 0; {
		at := len(data) - len(p.rest)
		counted, err := p.record(sink)
		if err != nil {
			return fmt.Errorf("%w (operation %d, at byte %d)", err, count, at)
		}
		if counted {
			count++
		}
	}
	if want := binary.LittleEndian.Uint32(data[8:]); count != uint64(want) {
		return fmt.Errorf("%w: its header counts %d operations, but it holds %d", ErrMalformed, want, count)
	}
	return nil
}

type parser struct {
	rest   []byte
	broken bool
}

func (p *parser) record(sink Sink) (counted bool, err error) {
	tag := p.rest[0]
	p.rest = p.rest[1:]
	if int(tag) >= len(kinds) {
		return false, fmt.Errorf("%w: the unknown tag %#x", ErrUnsupported, tag)
	}
	k := kinds[tag]
	switch k.operation {
	case unsupported:
		return false, fmt.Errorf("%w: %s", ErrUnsupported, k.name)
	case noop:
		return false, nil
	}
	if k.family {
		if family := p.varint(); family != 0 {
			return false, fmt.Errorf("%w: %s in column family %d", ErrUnsupported, k.name, family)
		}
	}
	key := p.string()
	var value []byte
	if k.operation != remove {
		value = p.string()
	}
	switch {
	case p.broken:
		return false, fmt.Errorf("%w: a %s is cut short", ErrMalformed, k.name)
	case k.operation == put:
		sink.Put(key, value)
	case k.operation == remove:
		sink.Delete(key)
	case bytes.Compare(key, value) > 0:
		return false, fmt.Errorf("%w: a DeleteRange ends before it starts", ErrMalformed)
	case !bytes.Equal(key, value):
		sink.DeleteRange(key, value)
	}
	return true, nil
}

func (p *parser) varint() uint64 {
	v, n := binary.Uvarint(p.rest)
	if n <= 0 || n > binary.MaxVarintLen32 || v > math.MaxUint32 {
		p.broken = true
		return 0
	}
	p.rest = p.rest[n:]
	return v
}

func (p *parser) string() []byte {
	n := p.varint()
	if n > uint64(len(p.rest)) {
		p.broken = true
		return nil
	}
	s := p.rest[:n]
	p.rest = p.rest[n:]
	return s
}
