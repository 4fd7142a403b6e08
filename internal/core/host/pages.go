package host

import "unsafe"

// Aligned returns n zero bytes that start on a page boundary.
//
//go:noinline
func Aligned(n int) []byte {
	// If this were inlined, b could be on the caller's stack, and lose its alignment when that moves.
	b := make([]byte, n+PageSize)
	skip := int(-uintptr(unsafe.Pointer(&b[0])) % PageSize)
	return b[skip : skip+n : skip+n]
}

// ReadPages fills p from off. Whatever lies past the file's end reads as zeros,
// so that a file cut short fails its checksums like any other damage.
func ReadPages(f File, p []byte, off int64) error {
	size, err := f.Size()
	if err != nil {
		return err
	}
	whole := min(int64(len(p)), max(size-off, 0)/PageSize*PageSize)
	clear(p[whole:])
	if whole > 0 {
		_, err = f.ReadAt(p[:whole], off)
	}
	return err
}
