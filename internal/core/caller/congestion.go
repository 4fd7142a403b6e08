package caller

import "time"

const (
	// minTimeout also decides how soon a dead leader is suspected.
	minTimeout   = 5 * time.Millisecond
	firstTimeout = 10 * time.Millisecond
	// Backing off stops at maxBackoff, unless round trips are longer still.
	maxBackoff = 250 * time.Millisecond
	maxTimeout = 2 * time.Second

	minPause = 200 * time.Microsecond
	maxPause = 100 * time.Millisecond

	// Windows count datagrams. The first ones of four logs fit a 200 KiB socket buffer together.
	firstWindow = 16
	maxWindow   = 256
	// minCredit is the fewest answers that grow a window by one. A loss wastes all that follows
	// it, and a crowd of clients that each added one per round trip would lose all the time.
	minCredit = 32
	// maxPartial bounds the datagrams in flight that were sent less than full, as Nagle's
	// algorithm does. Calls that arrive meanwhile gather in the next, so a steady flow fills its
	// datagrams and a lone call never waits.
	maxPartial = 4
)

// roundTrip estimates the time to an answer, as in RFC 6298.
type roundTrip struct{ mean, deviation time.Duration }

func (t *roundTrip) sample(d time.Duration) {
	if t.mean == 0 {
		t.mean, t.deviation = max(d, 1), d/2
		return
	}
	t.deviation += ((d - t.mean).Abs() - t.deviation) / 4
	t.mean += (d - t.mean) / 8
}

func (t *roundTrip) timeout(backoff int) time.Duration {
	base := firstTimeout
	if t.mean != 0 {
		base = min(max(t.mean+max(4*t.deviation, t.mean/2), minTimeout), maxTimeout)
	}
	return max(base, min(base<<min(backoff, 8), maxBackoff))
}

// window is a congestion window, as in TCP: how many datagrams may be in flight. It doubles every
// round trip until the first loss. From then on it grows by one, and a loss halves it.
type window struct{ size, threshold, credit int }

func newWindow() window { return window{size: firstWindow, threshold: maxWindow} }

func (w *window) grow(answered, inFlight int) {
	switch {
	case 2*inFlight < w.size: // an unused window proves nothing
	case w.size < w.threshold:
		w.size = min(w.size+answered, w.threshold)
	default:
		if w.credit += answered; w.credit >= max(w.size, minCredit) {
			w.size, w.credit = min(w.size+1, maxWindow), 0
		}
	}
}

func (w *window) halve() {
	half := max(w.size/2, 1)
	*w = window{size: half, threshold: half}
}

// pullDepth is how many pulls go out together beyond the first. Longer runs of fragments take
// fewer wake-ups at both ends, but a small socket buffer or a slow link loses their tails.
type pullDepth struct {
	extra int
	// wait counts down the answers that must arrive with no loss before extra grows.
	wait int
	// sawLoss ends the doubling: from then on extra grows by one.
	sawLoss bool
}

const (
	// maxExtraPulls asks for about a mebibyte at once.
	maxExtraPulls = 23
	// pullDepthCooldown is how many answers must arrive whole between increases. A lost tail costs
	// a timeout, so probing for more must be rare.
	pullDepthCooldown = 128
)

// learn adjusts the depth once an answer is whole.
func (s *pullDepth) learn(as *assembly) {
	switch {
	case as.lossy:
		// Answers that met one loss together halve the depth once.
		*s = pullDepth{extra: min(s.extra, as.widest/2), wait: pullDepthCooldown, sawLoss: true}
	case s.wait > 0:
		s.wait--
	case as.widest < s.extra: // an unused depth proves nothing
	case s.sawLoss:
		s.extra, s.wait = min(s.extra+1, maxExtraPulls), pullDepthCooldown
	default:
		s.extra = min(2*s.extra+1, maxExtraPulls)
	}
}

// minGroup is how many calls must be pending before waiting for company saves more than it costs.
const minGroup = 12

func (c *Caller) grouping() bool { return c.cfg.GroupCommit && c.Pending() >= minGroup }
