package reads

import "github.com/eyewall-io/eyewall/internal/core/wire"

// Streams are hashed into buckets, so that tracking their changes takes fixed memory.
// A collision only makes a parked read look once more.
const streamBuckets = 4096

func bucketOf(stream []byte) int { return wire.LogOf(stream, streamBuckets) }

// watch tells whether the open batch has changed a stream that a read is parked
// on. Such a batch is written at once, and not when its delay is over.
type watch struct {
	// parked counts the parked reads by bucket.
	parked [streamBuckets]int32
	// open marks the buckets of the streams that the open batch has changed, of which there are noted.
	open  [streamBuckets]bool
	noted int
	// hit says that some bucket has been in both since the last seal.
	hit bool
}

func (w *watch) park(bucket int) {
	w.parked[bucket]++
	w.hit = w.hit || w.open[bucket]
}

func (w *watch) unpark(bucket int) { w.parked[bucket]-- }

// review takes in the open batch's streams. That list only grows, so a shorter one means a seal.
func (w *watch) review(streams [][]byte) {
	if len(streams) < w.noted {
		w.open, w.noted, w.hit = [streamBuckets]bool{}, 0, false
	}
	for _, name := range streams[w.noted:] {
		bucket := bucketOf(name)
		w.open[bucket], w.hit = true, w.hit || w.parked[bucket] > 0
	}
	w.noted = len(streams)
}
