package expiry

import "time"

// Need is what a shard's state asks of its leader. The zero Need is that of a shard with no deadlines.
type Need struct {
	// Time is the latest of the logs' expiry times.
	Time uint64
	// After is the Unix millisecond after which a sweep has something to do.
	After uint64
	// Behind says that the last sweep did all that one may, and left more.
	Behind bool
}

// StepBack is how many milliseconds the expiry time must be ahead of the leader's for a sweep to set it back.
const StepBack = 60_000

const (
	// gap is the usual time between sweeps, and so about the longest that a read of a key which is due waits.
	gap = 20 * time.Millisecond
	// longestRest bounds the pause after a slow sweep, which may only have waited for a quorum.
	longestRest = 250 * time.Millisecond
	// farthest bounds a wait, since the wall clock may jump meanwhile.
	farthest = time.Second
)

// Pacer says when a leader is to log a sweep. It keeps one under way at most, and with a backlog it
// rests for as long as the last one took, so that clients' entries get half of the time.
type Pacer struct {
	began, ended time.Time
	running      bool
}

// Running reports whether a sweep has begun and not ended.
func (p *Pacer) Running() bool { return p.running }

// Begin and End bracket a sweep, from its proposal until it has executed or been lost.
func (p *Pacer) Begin(now time.Time) { p.began, p.running = now, true }

// End follows Begin.
func (p *Pacer) End(now time.Time) { p.ended, p.running = now, false }

// Wait returns how long it is until the next sweep, or until that is worth asking again. wall is the time
// that an entry would get now.
func (p *Pacer) Wait(need Need, now, wall time.Time) time.Duration {
	millis := uint64(max(wall.UnixMilli(), 0))
	if need.After >= max(millis, need.Time) && need.Time <= millis+StepBack {
		return time.Duration(min(need.After-millis+1, uint64(farthest.Milliseconds()))) * time.Millisecond
	}
	next := p.began.Add(gap)
	if need.Behind {
		next = p.ended.Add(min(p.ended.Sub(p.began), longestRest))
	}
	return max(next.Sub(now), 0)
}
