// Package sstable reads the structure of the SST files that package rocksdb has
// RocksDB write: where each block is and which keys it covers. Repair needs that, and
// RocksDB has no API for it. The package keeps no state. Its input may be damaged in any way,
// so it must return an error and never panic.
//
//	data blocks... | filter | index | range tombstones | properties | metaindex | footer
//	               `------------------------- the tail --------------------------------'
//	footer: checksum type u8 | metaindex handle | index handle | zeros to byte 41 | version u32 | magic u64
//	handle: offset varint | size without trailer varint
package sstable

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
)

const (
	footerSize    = 53
	handlesEnd    = 41
	checksumCRC   = 1
	formatVersion = 5
	magic         = 0x88e241b785f4cff7
	sequenceSize  = 8 // what an internal key has after the user's key
)

// Block is the place of a block in its file, trailer included.
type Block struct{ Offset, Size int64 }

// End returns the offset after the block.
func (b Block) End() int64 { return b.Offset + b.Size }

// Table is the structure of one file.
type Table struct {
	Family store.Family
	Blocks []Block // the data blocks, in order and without gaps
	Tail   int64   // where they end

	limits   [][]byte // no key of a block is above its limit
	straddle bool     // versions of one key may lie in neighbouring blocks
}

// Parse reads and checks the whole tail, but no data block. Any failure matches
// host.ErrDamaged.
func Parse(file io.ReaderAt, size int64) (*Table, error) {
	t, err := (&parser{file: file, size: size}).table()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", host.ErrDamaged, err)
	}
	return t, nil
}

// Range returns keys that include every key of data block i. The table does not
// record its smallest key; the MANIFEST does.
func (t *Table) Range(i int, smallest []byte) store.Range {
	from := smallest
	if i > 0 {
		if from = t.limits[i-1]; !t.straddle {
			from = store.After(from)
		}
	}
	return store.Through(t.Family, from, t.limits[i])
}

// Find returns the data block that holds the byte at offset.
func (t *Table) Find(offset int64) (i int, found bool) {
	i, _ = slices.BinarySearchFunc(t.Blocks, offset, func(b Block, offset int64) int {
		return cmp.Compare(b.End()-1, offset)
	})
	return i, offset >= 0 && i < len(t.Blocks)
}

type parser struct {
	file io.ReaderAt
	size int64
	tail []Block // those read so far
}

func (p *parser) table() (*Table, error) {
	metaindex, index, err := p.footer()
	if err != nil {
		return nil, fmt.Errorf("footer: %w", err)
	}
	properties, err := p.metaBlocks(metaindex)
	if err != nil {
		return nil, err
	}
	t := new(Table)
	if err := t.readProperties(properties); err != nil {
		return nil, fmt.Errorf("properties: %w", err)
	}
	contents, err := p.read(index)
	if err == nil {
		err = p.readIndex(t, contents)
	}
	if err != nil {
		return nil, fmt.Errorf("index: %w", err)
	}
	// The footer has no checksum, but its handles must account for every byte.
	slices.SortFunc(p.tail, func(a, b Block) int { return cmp.Compare(a.Offset, b.Offset) })
	end := t.Tail
	for _, b := range append(p.tail, Block{p.size - footerSize, footerSize}) {
		if b.Offset != end {
			return nil, fmt.Errorf("no block starts at offset %d", end)
		}
		end = b.End()
	}
	return t, nil
}

func (p *parser) footer() (metaindex, index Block, err error) {
	if p.size < footerSize {
		return metaindex, index, io.ErrUnexpectedEOF
	}
	footer := make([]byte, footerSize)
	if _, err := p.file.ReadAt(footer, p.size-footerSize); err != nil {
		return metaindex, index, err
	}
	d := decoder{rest: footer[1:handlesEnd]}
	metaindex, index = d.handle(p.size), d.handle(p.size)
	want := appendHandle(appendHandle([]byte{checksumCRC}, metaindex), index)
	want = append(want, make([]byte, handlesEnd-len(want))...)
	want = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(want, formatVersion), magic)
	if d.failed || !bytes.Equal(footer, want) {
		err = errMalformed
	}
	return metaindex, index, err
}

func appendHandle(p []byte, b Block) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(p, uint64(b.Offset)), uint64(b.Size-trailerSize))
}

// metaBlocks checks every block that the metaindex names, and returns the properties.
func (p *parser) metaBlocks(metaindex Block) (properties []byte, err error) {
	contents, err := p.read(metaindex)
	if err != nil {
		return nil, fmt.Errorf("metaindex: %w", err)
	}
	entries, err := readEntries(contents)
	if err != nil {
		return nil, fmt.Errorf("metaindex: %w", err)
	}
	for name, value := range entries {
		d := decoder{rest: value}
		contents, err := p.read(d.handle(p.size))
		if err != nil {
			return nil, fmt.Errorf("%q: %w", name, err)
		}
		if name == "rocksdb.properties" {
			properties = contents
		}
	}
	return properties, nil
}

// read returns the contents of a block of the tail, which is never compressed.
func (p *parser) read(b Block) ([]byte, error) {
	data := make([]byte, b.Size)
	if _, err := p.file.ReadAt(data, b.Offset); err != nil {
		return nil, err
	}
	if !Intact(data) {
		return nil, fmt.Errorf("the block at offset %d fails its checksum", b.Offset)
	}
	p.tail = append(p.tail, b)
	return data[:b.Size-trailerSize], nil
}

func (t *Table) readProperties(contents []byte) error {
	entries, err := readEntries(contents)
	if err != nil {
		return err
	}
	family, n := binary.Uvarint(entries["rocksdb.column.family.id"])
	userKeys, m := binary.Uvarint(entries["rocksdb.index.key.is.user.key"])
	if n <= 0 || m <= 0 || family >= uint64(store.Families) {
		return errMalformed
	}
	t.Family, t.straddle = store.Family(family), userKeys == 0
	return nil
}

// Every index entry is a restart point, so it stands alone:
//
//	0 | key length varint | key | handle
func (p *parser) readIndex(t *Table, contents []byte) error {
	d := blockDecoder(contents)
	for d.more() {
		shared := d.uvarint()
		key := d.bytes(d.uvarint())
		b := d.handle(p.size)
		if shared != 0 || b.Offset != t.Tail || t.straddle && len(key) < sequenceSize {
			return errMalformed
		}
		if t.straddle {
			key = key[:len(key)-sequenceSize]
		}
		t.Blocks, t.limits, t.Tail = append(t.Blocks, b), append(t.limits, key), b.End()
	}
	return d.err()
}
