package spare

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

func TestOneFlipIsCorrectedAndTwoCostASector(t *testing.T) {
	data := bytes.Repeat([]byte("0123456"), 200)
	for at := 0; at < 3*sectorSize; at += 7 {
		for lost, mask := range []byte{0b01, 0b11} {
			file := encode(nil, 1000, data)
			file[at] ^= mask
			c, err := decode(file)
			if err != nil || !c.Damaged || len(c.Sectors) != 3-lost {
				t.Fatalf("byte %d ^ %b: %d sectors, %v", at, mask, len(c.Sectors), err)
			}
			got := bytes.Clone(data)
			if c.Overlay(got, 1000); !bytes.Equal(got, data) {
				t.Fatalf("byte %d ^ %b got through", at, mask)
			}
		}
	}
}

func TestAPartOfAnySizeIsWrittenWhole(t *testing.T) {
	const offset = 100
	original, path := bytes.Repeat([]byte("0123456"), 100_000), filepath.Join(t.TempDir(), "spare")
	for _, size := range []int{0, 1, 512 * dataSize, 512*dataSize + 1, len(original) - offset} {
		if err := Write(path, io.NewSectionReader(bytes.NewReader(original), offset, int64(size))); err != nil {
			t.Fatal(err)
		}
		if file, err := os.ReadFile(path); err != nil || !bytes.Equal(file, encode(nil, offset, original[offset:][:size])) {
			t.Errorf("%d bytes: the spare has %d, %v", size, len(file), err)
		}
	}
	err := Write(path, io.NewSectionReader(bytes.NewReader(original[:1000]), 0, 2000))
	if kept, _ := Read(path); !errors.Is(err, io.ErrUnexpectedEOF) || kept.End() != int64(len(original)) {
		t.Errorf("an original that ends early: %v, and the spare ends at %d", err, kept.End())
	}
}

func seal(sector []byte) {
	binary.LittleEndian.PutUint32(sector, host.Checksum(0, sector[4:sectorSize]))
}

func TestNewerFormatIsRefused(t *testing.T) {
	file := encode(nil, 0, []byte("data"))
	file[4]++
	seal(file)
	if _, err := decode(file); !errors.Is(err, host.ErrNewerFormat) {
		t.Fatal(err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(nil, 7, make([]byte, 600)))
	f.Fuzz(func(t *testing.T, file []byte) {
		for at := 0; at+sectorSize <= len(file); at += sectorSize {
			seal(file[at:])
		}
		c, _ := decode(file)
		for _, sector := range c.Sectors {
			got := make([]byte, len(sector.Data))
			if c.Overlay(got, sector.Offset); !bytes.Equal(got, sector.Data) {
				t.Fatal("sectors overlap")
			}
		}
	})
}
