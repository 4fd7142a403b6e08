package main

import "github.com/eyewall-io/eyewall/internal/core/wire"

// key is short, so that a million operations fit in a batch. Keys sort by n.
func key(n int) []byte { return []byte{'k', byte(n >> 16), byte(n >> 8), byte(n)} }

// narrow adds the nth of many ranges that do not touch.
func (s *sender) narrow(n int) { s.batch.DeleteRange(key(2*n), key(2*n+1)) }

var shapes = map[string]func(s *sender, size int){
	// One batch of nested ranges, each with a put that the next deletes and a condition on that.
	"nested": func(s *sender, ranges int) {
		for n := range ranges {
			s.batch.DeleteRange(key(ranges-n), key(ranges+n+1))
			s.batch.IfAbsent(key(ranges))
			s.batch.Put(key(ranges), nil)
		}
		s.send()
	},
	// One batch of ranges, and then 250 conditions for each on keys between them.
	"conditions": func(s *sender, conditions int) {
		ranges := conditions / 250
		for n := range ranges {
			s.narrow(n)
		}
		for n := range conditions {
			s.batch.IfAbsent(key(2*(n%ranges) + 1))
		}
		s.send()
	},
	// A value of 40 bytes for each condition of the batch that then asks for it.
	"large-value": func(s *sender, conditions int) {
		s.batch.Put(key(0), make([]byte, 40*conditions))
		s.send()
		s.read()
		for range conditions {
			s.batch.IfPresent(key(0))
		}
		s.send()
	},
	// A queue that adds at its end and deletes from its very start, with a read after each step.
	"queue": func(s *sender, steps int) {
		for n := range steps {
			s.batch.Put(key(n+1), nil)
			s.batch.DeleteRange(key(0), key(n+1))
			s.send()
			s.read()
		}
	},
	// Nested ranges that cannot be shortened, because both ends are filled again each time.
	"refilled": func(s *sender, steps int) {
		for n := range steps {
			s.batch.DeleteRange(key(steps-n), key(steps+n+1))
			s.batch.Put(key(steps-n), nil)
			s.batch.Put(key(steps+n), nil)
			s.batch.Put(key(steps-n-1), nil)
			s.send()
			s.read()
		}
	},
	// Batches of as many narrow ranges as one may have, each followed by one over them all.
	"wide-over-narrow": func(s *sender, ranges int) {
		for n := range ranges {
			if s.narrow(n); s.batch.Len() == wire.MaxRanges || n == ranges-1 {
				s.send()
				s.read()
				s.batch.DeleteRange([]byte("a"), []byte("z"))
				s.batch.Put([]byte("a"), nil)
				s.batch.Put([]byte("y"), nil)
				s.send()
				s.read()
			}
		}
	},
	// Batches of narrow ranges, each with a condition, that fail at their ends and are undone.
	"undone": func(s *sender, ranges int) {
		for n := range ranges {
			s.narrow(n)
			if s.batch.IfAbsent(key(2 * n)); s.batch.Len() == 2*wire.MaxRanges || n == ranges-1 {
				s.sendToFail()
			}
		}
	},
}
