package sim

import (
	"bytes"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// scene is a settled cluster and a client that knows it. Every scenario ends
// with finish, which requires equal replicas that all vote.
type scene struct {
	*world
	*client
	// a leads at first; b and c follow.
	a, b, c *replica
}

func newScene(t *testing.T, s shape) *scene { return seededScene(t, 1, s) }

func seededScene(t *testing.T, seed uint64, sh shape) *scene {
	w := newWorld(t, seed, sh)
	leader, followers := w.settle()
	s := &scene{world: w, client: w.newClient(0), a: leader}
	if len(followers) >= 2 {
		s.b, s.c = followers[0], followers[1]
	}
	for log := range w.logs {
		s.write(put(w.keyOn(log, "hello"), "")).wait()
	}
	s.settle()
	return s
}

func inModes(t *testing.T, scenario func(*testing.T, mode), modes ...mode) {
	for _, m := range modes {
		t.Run(string(m), func(t *testing.T) { scenario(t, m) })
	}
}

// small makes the flashlog be trimmed soon.
func small(s shape) shape {
	s.fileBytes, s.flashBytes = 32<<10, 128<<10
	return s
}

func scaled(short, soak int) int {
	if os.Getenv("EYEWALL_SOAK") == "1" {
		return soak
	}
	return short
}

func (s *scene) everyone(do func(*replica)) {
	for _, r := range s.current() {
		do(r)
	}
}

// churn writes enough to one log for a small flashlog to be trimmed several times.
func (s *scene) churn(log int) {
	for i := range 120 {
		s.write(put(s.keyOn(log, "churn"), strings.Repeat(strconv.Itoa(i%10), 3000))).wait()
		s.run(ms)
	}
}

// flush is `eyewall flush` on one replica.
func (s *scene) flush(r *replica) {
	s.must(r.engine().Flush())
	s.run(s.timeout / 2)
}

func (s *scene) anyServes() bool { return s.server() != nil }

func (s *scene) terms(r *replica) (terms wire.Vector) {
	for i, log := range r.engine().Status().Logs {
		terms[i] = log.Term
	}
	return terms
}

func withEntry(d *datagram) bool {
	m, _, ok := d.peer(wire.KindRaft)
	return ok && m.Chunks > 0
}

// damage flips the nth bit of some text, wherever a replica's flashlog has it.
func (s *scene) damage(r *replica, text string, n int) {
	s.t.Helper()
	found := false
	for _, path := range r.disk.Paths(flashlogDir) {
		if at := bytes.Index(r.disk.Bytes(path), []byte(text)); at >= 0 {
			r.disk.FlipBit(path, int64(at*8+n))
			r.flipped(path, int64(at*8+n))
			found = true
		}
	}
	if !found {
		s.failf("replica %d does not hold %q", r.id, text)
	}
}
