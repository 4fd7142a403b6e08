// Package cmalloc tunes glibc's allocator, which holds RocksDB's memory.
package cmalloc

// #include <malloc.h>
import "C"

// ReturnLargeBlocks makes the process give large blocks back to the kernel when they are freed.
//
// A memtable is made of such blocks. By default glibc soon keeps them in the heap of the
// thread that asked, and as writes move between threads, each heap grows to a memtable's size.
func ReturnLargeBlocks() {
	const largeBlock, keptAtTop = 512 << 10, 1 << 20
	C.mallopt(C.M_MMAP_THRESHOLD, largeBlock)
	C.mallopt(C.M_TRIM_THRESHOLD, keptAtTop)
}
