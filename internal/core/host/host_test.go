package host

import (
	"bytes"
	"errors"
	"testing"
	"unsafe"
)

func TestAligned(t *testing.T) {
	for _, n := range []int{1, 100, PageSize, 3 * PageSize, 1<<20 + 1} {
		if b := Aligned(n); len(b) != n || uintptr(unsafe.Pointer(&b[0]))%PageSize != 0 {
			t.Errorf("Aligned(%d) has %d bytes at %p", n, len(b), b)
		}
	}
}

func TestAFlippedBitIsNeverANewerFormat(t *testing.T) {
	frame, page := Frame{Magic: "TESTTEST", Version: 1}, make([]byte, frameSize+4)
	frame.Put(page, []byte("body"))
	for bit := range len(page) * 8 {
		page[bit/8] ^= 1 << (bit % 8)
		if _, err := frame.Get(page); !errors.Is(err, ErrDamaged) {
			t.Fatalf("bit %d: %v", bit, err)
		}
		page[bit/8] ^= 1 << (bit % 8)
	}
}

func FuzzFrame(f *testing.F) {
	frame, page := Frame{Magic: "TESTTEST", Version: 1}, make([]byte, 40)
	frame.Put(page, []byte("body"))
	f.Add(page)
	f.Fuzz(func(t *testing.T, src []byte) {
		if body, err := frame.Get(src); err == nil && !bytes.HasPrefix(src[frameSize:], body) {
			t.Fatalf("%q is not the body of %q", body, src)
		}
	})
}
