package resp

import "sync/atomic"

const (
	// sharedMemory is what all connections together may hold in large commands,
	// open transactions and unread replies.
	sharedMemory = 512 << 20
	// allowance is the part of a loan that is not counted, so that small commands always pass.
	allowance = 64 << 10
)

// budget counts the use of sharedMemory.
type budget struct{ used atomic.Int64 }

// loan is the memory that one holder has from a budget.
type loan struct {
	from *budget
	size int
}

// resize reports whether the budget allows the new size. Shrinking always succeeds.
func (l *loan) resize(size int) bool {
	more := int64(max(size, allowance) - max(l.size, allowance))
	if more != 0 && l.from.used.Add(more) > sharedMemory && more > 0 {
		l.from.used.Add(-more)
		return false
	}
	l.size = size
	return true
}
