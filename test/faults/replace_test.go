package faults_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// meter follows the acknowledgements of a load.
type meter struct {
	mu            sync.Mutex
	began, last   time.Time
	pause         time.Duration
	writes, total uint64
	failed        int
	failure       error
}

func (m *meter) done(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		m.failed, m.failure = m.failed+1, err
		return
	}
	now := time.Now()
	m.pause, m.last = max(m.pause, now.Sub(m.last)), now
	m.writes++
	m.total++
}

// lap returns the writes per second and the longest pause since the last lap.
func (m *meter) lap() (rate float64, pause time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	rate, pause = float64(m.writes)/now.Sub(m.began).Seconds(), max(m.pause, now.Sub(m.last))
	m.began, m.writes, m.pause = now, 0, 0
	return rate, pause.Round(time.Millisecond)
}

// The figures are logged, not asserted. They mean something only in a soak, run by
// itself on a quiet machine.
func TestFiguresWhileEveryReplicaIsReplaced(t *testing.T) {
	for _, durability := range rig.Scale([]string{"disk"}, []string{"disk", "memory"}) {
		t.Run(durability, func(t *testing.T) { replaceAll(t, durability) })
	}
}

func replaceAll(t *testing.T, durability string) {
	const keys, valueSize = 500_000, 100
	c := start(t, rig.Options{Durability: durability})
	window := make(chan struct{}, rig.Scale(16, 1024))
	m, values := &meter{began: time.Now(), last: time.Now()}, blob()
	done := func(err error) { m.done(err); <-window }
	var key []byte
	var n int
	stop := background(t, func(ctx context.Context) error {
		window <- struct{}{}
		n++
		key = fmt.Appendf(key[:0], "key/%012d", n*7919%keys)
		return c.db.PutAsync(ctx, key, values[n*valueSize%(blobSize-valueSize):][:valueSize], done)
	})
	watch := func() (float64, time.Duration) {
		time.Sleep(rig.Scale(200*time.Millisecond, 10*time.Second))
		return m.lap()
	}
	watch() // the store fills
	before, quietPause := watch()
	began := time.Now()
	for old := 1; old <= 3; old++ {
		c.join(old+3, "replace", strconv.Itoa(old), c.Addr(old+3))
		c.Kill(old)
	}
	took := time.Since(began)
	during, pause := m.lap()
	after, _ := watch()
	stop()
	for range cap(window) {
		window <- struct{}{}
	}

	t.Logf("undisturbed: %.0f puts/s before and %.0f after, longest pause %v", before, after, quietPause)
	t.Logf("replacing all three, in %v: %.0f puts/s, %.0f%% of their mean; longest pause %v (election timeout %v); %d failed writes",
		took.Round(time.Millisecond), during, 200*during/(before+after), pause, config.DefaultTuning().ElectionTimeout, m.failed)
	if m.failed > 0 {
		t.Errorf("%d writes failed: %v", m.failed, m.failure)
	}
	if counts, err := inhouse.Extras(c.db).Counts(t.Context(), c.db.Reading(client.Linearizable)); err != nil || counts.Puts != m.total {
		t.Errorf("the cluster has executed %d puts (%v), and acknowledged %d", counts.Puts, err, m.total)
	}
	c.Must("verify", patience)
}
