// Package bitflip finds a single flipped bit from a CRC32C, so that repair can mend a block without a
// peer. It keeps no state.
package bitflip

import "hash/crc32"

// Undo flips the bit that explains the syndrome, which is the CRC32C of data XOR the
// one that it should have. Heavier damage can look the same to a CRC, so the flip
// stays only if confirm accepts it.
func Undo(data []byte, syndrome uint32, confirm func() bool) bool {
	// A CRC is linear: each bit has its own syndrome, one shift on from the next bit's.
	have := uint32(crc32.Castagnoli)
	for bit := 8*len(data) - 1; bit >= 0; bit-- {
		if have == syndrome {
			data[bit/8] ^= 1 << (bit % 8)
			if confirm() {
				return true
			}
			data[bit/8] ^= 1 << (bit % 8)
		}
		have = have>>1 ^ -(have&1)&crc32.Castagnoli
	}
	return false
}
