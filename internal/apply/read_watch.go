package apply

import "github.com/eyewall-io/eyewall/internal/state"

// watch tells whether the open batch has changed a stream that a read is parked
// on. Such a batch is written at once, and not when its delay is over.
type watch struct {
	// parked counts the parked reads by bucket.
	parked [streamBuckets]int32
	// open marks the buckets of the first noted streams that the open batch changed.
	open  [streamBuckets]bool
	noted int
	met   bool
}

func (w *watch) park(bucket int) {
	w.parked[bucket]++
	w.met = w.met || w.open[bucket]
}

func (w *watch) unpark(bucket int) { w.parked[bucket]-- }

// review must follow each Seal before anything more is executed.
func (w *watch) review(s *state.State) {
	changed := s.ChangedStreams(w.noted, func(name []byte) {
		bucket := bucketOf(name)
		w.open[bucket], w.met = true, w.met || w.parked[bucket] > 0
	})
	if changed < w.noted {
		w.open, w.met = [streamBuckets]bool{}, false
	}
	w.noted = changed
}
