package wire

import (
	"encoding/binary"
	"net/netip"
)

var le = binary.LittleEndian

// Decoder reads fields in order. Past the end it yields zeros and remembers the
// failure, so a parser checks once.
type Decoder struct {
	rest   []byte
	failed bool
}

// NewDecoder reads from p.
func NewDecoder(p []byte) Decoder { return Decoder{rest: p} }

// Err reports whether any read failed.
func (d *Decoder) Err() error {
	if d.failed {
		return ErrMalformed
	}
	return nil
}

// Fail marks the input as malformed.
func (d *Decoder) Fail() { d.rest, d.failed = nil, true }

// Len returns the number of bytes left.
func (d *Decoder) Len() int { return len(d.rest) }

// Take returns the next n bytes without copying them.
func (d *Decoder) Take(n int) []byte {
	if n < 0 || n > len(d.rest) {
		d.Fail()
		return nil
	}
	p := d.rest[:n:n]
	d.rest = d.rest[n:]
	return p
}

// Rest returns all that is left.
func (d *Decoder) Rest() []byte { return d.Take(len(d.rest)) }

var zeros [16]byte

func (d *Decoder) fixed(n int) []byte {
	if n > len(d.rest) {
		d.Fail()
		return zeros[:]
	}
	p := d.rest
	d.rest = p[n:]
	return p
}

// U8 reads one byte.
func (d *Decoder) U8() uint8 { return d.fixed(1)[0] }

// U16 reads two bytes.
func (d *Decoder) U16() uint16 { return le.Uint16(d.fixed(2)) }

// U32 reads four bytes.
func (d *Decoder) U32() uint32 { return le.Uint32(d.fixed(4)) }

// U64 reads eight bytes.
func (d *Decoder) U64() uint64 { return le.Uint64(d.fixed(8)) }

// Varint reads an unsigned varint.
func (d *Decoder) Varint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.Fail()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

// AppendVarints appends each number as a varint.
func AppendVarints(dst []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		dst = binary.AppendUvarint(dst, n)
	}
	return dst
}

// Bytes reads what AppendBytes wrote, without copying it.
func (d *Decoder) Bytes() []byte { return d.Take(int(d.Varint())) }

// AppendBytes appends p after its length as a varint.
func AppendBytes(dst, p []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(p))), p...)
}

func (d *Decoder) addr() netip.AddrPort {
	ip := netip.AddrFrom4([4]byte(d.fixed(4)))
	return netip.AddrPortFrom(ip, d.U16())
}

func appendAddr(dst []byte, a netip.AddrPort) []byte {
	var ip [4]byte
	if a.Addr().Unmap().Is4() {
		ip = a.Addr().As4()
	}
	return le.AppendUint16(append(dst, ip[:]...), a.Port())
}
