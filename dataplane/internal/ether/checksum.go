package ether

import (
	"encoding/binary"
	"math/bits"
)

// Sum is a running Internet checksum (RFC 1071).
type Sum struct {
	total uint64
	odd   bool // an odd number of bytes came before
}

// Add extends the sum over p.
func (s *Sum) Add(p []byte) {
	odd := len(p)%2 == 1
	// One's complement addition gives the same answer in either byte order, swapped.
	var total, carry uint64
	for ; len(p) >= 32; p = p[32:] {
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(p), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(p[8:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(p[16:]), carry)
		total, carry = bits.Add64(total, binary.LittleEndian.Uint64(p[24:]), carry)
	}
	total = total>>32 + total&0xffffffff + carry
	for ; len(p) >= 4; p = p[4:] {
		total += uint64(binary.LittleEndian.Uint32(p))
	}
	for i, b := range p {
		total += uint64(b) << (8 * i)
	}
	word := fold(total)
	if !s.odd {
		word = bits.ReverseBytes16(word)
	}
	s.total += uint64(word)
	s.odd = s.odd != odd
}

func (s *Sum) value() uint16 { return fold(s.total) }

func fold(total uint64) uint16 {
	for total > 0xffff {
		total = total>>16 + total&0xffff
	}
	return uint16(total)
}

func sumOf(p []byte) uint16 {
	var s Sum
	s.Add(p)
	return s.value()
}

// pseudoSum covers the parts of the IP header that UDP's checksum includes.
func pseudoSum(ip []byte, udpSize int) uint64 {
	return uint64(be.Uint32(ip[12:])) + uint64(be.Uint32(ip[16:])) + protocolUDP + uint64(udpSize)
}
