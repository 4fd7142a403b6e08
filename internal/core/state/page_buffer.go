package state

import (
	"bytes"
	"sync"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// pageBuffers hold the answers to reads of streams. Reusing them keeps a fast
// reader's pages in the processor's cache, and away from the collector.
var pageBuffers [3]sync.Pool

// bufferSize suits a page of the default size, or one of two or four times that.
func bufferSize(class int) int { return (wire.PageBytes + wire.PageBytes/8) << class }

// buildPage returns what build appends to an empty slice, which is expected to be of about some size.
func buildPage(expected uint64, build func(dst []byte) []byte) []byte {
	class := 0
	for class < len(pageBuffers)-1 && expected > uint64(bufferSize(class)) {
		class++
	}
	size := bufferSize(class)
	buffer, ok := pageBuffers[class].Get().(*[]byte)
	if !ok {
		buffer = new(make([]byte, size))
	}
	page := build((*buffer)[:0])
	if len(page) <= size {
		// Answers are kept within a bound on their lengths, so a short one must not pin a buffer.
		if len(page) >= size*2/3 {
			return page
		}
		page = bytes.Clone(page)
	}
	pageBuffers[class].Put(buffer)
	return page
}

// Recycle takes back what View.Query returned. Nothing may use it afterwards.
func Recycle(answer []byte) {
	for class := range pageBuffers {
		if cap(answer) == bufferSize(class) {
			pageBuffers[class].Put(&answer)
		}
	}
}
