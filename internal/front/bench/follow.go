package bench

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/eyewall-io/eyewall/client"
)

// serialSize is the start of a followed record, which says whose it is.
const serialSize = 8

// following ends an append only once it is acknowledged and a following reader has its record.
type following struct {
	mu      sync.Mutex
	serial  uint64
	waiting map[uint64]awaited
	// failure is why a reader has ended.
	failure error
}

type awaited struct {
	slot *slot
	// halfway says that one of the acknowledgement and the record has come.
	halfway bool
}

// start follows the streams until stop is called.
func (f *following) start(ctx context.Context, streams []*client.Stream) (stop func()) {
	f.waiting = map[uint64]awaited{}
	ctx, cancel := context.WithCancel(ctx)
	var readers sync.WaitGroup
	for _, stream := range streams {
		readers.Go(func() {
			for record, err := range stream.Follow(ctx, client.Oldest) {
				if err != nil {
					f.fail(fmt.Errorf("following: %w", err))
				} else if len(record.Data) >= serialSize {
					f.arrive(binary.BigEndian.Uint64(record.Data), nil)
				}
			}
		})
	}
	return func() {
		cancel()
		readers.Wait()
	}
}

func (s *slot) appendFollowed() error {
	f := &s.following
	f.mu.Lock()
	f.serial++
	serial, err := f.serial, f.failure
	if err == nil {
		f.waiting[serial] = awaited{slot: s}
	}
	s.writes = 1
	f.mu.Unlock()
	if err != nil {
		return err
	}
	record := slices.Clone(s.value())
	binary.BigEndian.PutUint64(record, serial)
	err = s.nextStream().AppendAsync(s.ctx, record, func(_ uint64, err error) { f.arrive(serial, err) })
	if err != nil && f.take(serial, err) != nil {
		return err
	}
	return nil
}

// take returns the operation's slot if this arrival is its last.
func (f *following) take(serial uint64, err error) *slot {
	f.mu.Lock()
	defer f.mu.Unlock()
	a, found := f.waiting[serial]
	if found && !a.halfway && err == nil {
		f.waiting[serial] = awaited{a.slot, true}
		return nil
	}
	delete(f.waiting, serial)
	return a.slot
}

func (f *following) arrive(serial uint64, err error) {
	if s := f.take(serial, err); s != nil {
		s.finish(err)
	}
}

// fail ends the operations under way, whose records might now never be seen.
func (f *following) fail(err error) {
	f.mu.Lock()
	waiting := f.waiting
	f.waiting, f.failure = nil, err
	f.mu.Unlock()
	for _, a := range waiting {
		a.slot.finish(err)
	}
}
