package repair

import (
	"bytes"
	"encoding/binary"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/storage/sstable"
)

// A MANIFEST is a row of 32 KiB blocks of records. Zeros fill the end of a block
// that has no room for a header.
//
//	masked CRC32C of type and data u32 | length u16 | type u8 | data
const (
	manifestBlock  = 32 << 10
	manifestHeader = 7
)

// checkManifest returns how many bytes at the start are good records. What
// follows is damaged, or else a record that is not yet written in full.
func checkManifest(file []byte) (good int, damaged bool) {
	for {
		start := good
		if room := manifestBlock - start%manifestBlock; room < manifestHeader {
			start += room
		}
		// A power cut can leave zeros in place of the last write.
		if start+manifestHeader > len(file) || len(bytes.TrimLeft(file[start:], "\x00")) == 0 {
			return good, false
		}
		end := start + manifestHeader + int(binary.LittleEndian.Uint16(file[start+4:]))
		switch {
		case (end-1)/manifestBlock != start/manifestBlock:
			return good, true
		case end > len(file):
			return good, false
		case sstable.Unmask(file[start:]) != host.Checksum(0, file[start+manifestHeader-1:end]):
			return good, true
		}
		good = end
	}
}
