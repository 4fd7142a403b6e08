//go:build dpdk

package dpdk

import (
	"sync"
	"time"
)

const (
	tendEvery = 100 * time.Millisecond
	// retryReset is the pause after a reset that failed, as one does while the NIC's host is still busy.
	retryReset = time.Second
	// A switch may drop the first frames of a new link, so an announcement is repeated (RFC 5227).
	announceAgain = 2 * time.Second
)

// nicWatch is what the tender remembers of one NIC.
type nicWatch struct {
	changes           uint32
	retryAt, repeatAt time.Duration // repeatAt is 0 if no announcement is due
}

// tendNICs resets the NICs that ask for it, and announces our address whenever a link
// comes up. It has a goroutine to itself, because a driver may take seconds over either.
func (s *stack) tendNICs() (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(tendEvery)
		defer ticker.Stop()
		watches := make([]nicWatch, len(s.devices))
		for {
			for link := range s.devices {
				if s.devices[link].kind == kindNIC {
					s.tendNIC(link, &watches[link])
				}
			}
			select {
			case <-done:
				return
			case <-ticker.C:
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}

func (s *stack) tendNIC(link int, w *nicWatch) {
	if s.now() < w.retryAt {
		return
	}
	if !tend(link) {
		w.retryAt = s.now() + retryReset
		return
	}
	switch changes, up := s.devices[link].state(); {
	case !up:
	case changes != w.changes:
		w.changes, w.repeatAt = changes, s.now()+announceAgain
		s.askOn(link, s.ip)
	case w.repeatAt != 0 && s.now() >= w.repeatAt:
		w.repeatAt = 0
		s.askOn(link, s.ip)
	}
}
