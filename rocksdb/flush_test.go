package rocksdb

import (
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

func TestAFlushBehindASlowOneDoesNotStopWrites(t *testing.T) {
	var slow sync.Mutex
	s := create(t, rocks.Config{BeforeTable: func() error {
		slow.Lock()
		defer slow.Unlock()
		return nil
	}})
	slow.Lock()
	release := sync.OnceFunc(slow.Unlock)
	defer release()
	put(t, s, store.Keys, "first", "1")
	must(t, flush(s.db, s.families, false))
	if !wait.Until(t.Context(), time.Minute, s.flushing) {
		t.Fatal("the first flush never began")
	}
	put(t, s, store.Keys, "second", "2")
	done := make(chan error, 1)
	go func() { done <- s.Flush() }()
	if wait.Until(t.Context(), 200*time.Millisecond, s.heldBack) {
		t.Error("the second flush stopped writes")
	}
	release()
	must(t, <-done)
	if left := property(t, s, store.Keys, "num-entries-active-mem-table"); left != 0 {
		t.Errorf("%d entries are not flushed", left)
	}
}
