package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// step is the time between a script's batches. It is long enough for every third to begin a segment.
const step = uint64(25 * time.Minute)

// script is a Source whose batch n, at time n*step, moves a key from n-1 to n and counts in another.
type script struct {
	// The feed has the batches after start, through now.
	start, now uint64
	// away is how many more calls of Changes fail after one batch.
	away int
}

var errAway = errors.New("the cluster is away")

func keysAt(n uint64) map[string]string {
	return map[string]string{"count": fmt.Sprint(n), fmt.Sprint("key", n): "v"}
}

func (s *script) Base(_ context.Context, dir string) (Base, error) {
	var rows state.Rows
	for key, value := range keysAt(s.now) {
		rows.Pairs = wire.AppendBytes(wire.AppendBytes(rows.Pairs, append([]byte{byte(store.Keys)}, key...)), []byte(value))
	}
	files, err := Join(dir, func(add func(*state.Rows) error) error { return add(&rows) })
	return Base{Manifest: Manifest{Cluster: "c1", Logs: 1, Files: files}, Time: s.now * step, Token: fmt.Append(nil, s.now)}, err
}

func (s *script) Changes(ctx context.Context, token []byte, untilNow bool, visit func(*Batch) error) error {
	n, err := strconv.ParseUint(string(token), 10, 64)
	if n < s.start {
		return ErrPlaceLost
	}
	for n++; n <= s.now && err == nil; n++ {
		err = visit(&Batch{Time: n * step, Resolved: n * step, Token: fmt.Append(nil, n), Rows: []store.Change{
			{Kind: store.DeleteRange, Key: []byte("key"), Value: []byte("kez")},
			{Kind: store.Put, Key: fmt.Append(nil, "key", n), Value: []byte("v")},
			{Kind: store.Put, Key: []byte("count"), Value: fmt.Append(nil, n)},
		}})
		if s.away > 0 {
			s.away--
			return errAway
		}
	}
	if err == nil && !untilNow {
		<-ctx.Done()
		return ctx.Err()
	}
	return err
}

func (*script) Setup(context.Context) (history.Setup, error) { return history.Setup{}, nil }

func (*script) Passing(err error) bool { return errors.Is(err, errAway) }

// catchUp moves the script on to each batch in turn, and a folder after it. It returns what the follower said.
func (s *script) catchUp(t *testing.T, dir string, batches ...uint64) string {
	t.Helper()
	var log strings.Builder
	for _, s.now = range batches {
		f, err := NewFollower(t.Context(), dir, "c1", s, &log)
		check(t, err)
		check(t, errors.Join(f.CatchUp(t.Context()), f.Close()))
	}
	return log.String()
}

func restoreAt(t *testing.T, dir string, time uint64) (keys map[string]string, warning, err error) {
	t.Helper()
	f, err := Open(t.Context(), dir)
	check(t, err)
	defer f.Close()
	m, err := f.Moment(time)
	if err != nil {
		return nil, nil, err
	}
	out := filepath.Join(t.TempDir(), "rocksdb")
	if warning, err = m.Build(t.Context(), out); err != nil {
		return nil, nil, err
	}
	return keysIn(t, out), warning, nil
}

func keysIn(t *testing.T, dir string) map[string]string {
	t.Helper()
	keys := map[string]string{}
	check(t, change(dir, func(s store.Store) error {
		return s.Scan(store.Keys, nil, nil, func(key, value []byte) bool { keys[string(key)] = string(value); return true })
	}))
	return keys
}

func wantAt(t *testing.T, dir string, time, batch uint64) {
	t.Helper()
	if keys, _, err := restoreAt(t, dir, time); err != nil || !maps.Equal(keys, keysAt(batch)) {
		t.Fatalf("at %d: got %v and %v, want the keys after batch %d", time, keys, err, batch)
	}
}

func wantSpans(t *testing.T, dir string, bounds ...uint64) {
	t.Helper()
	var want []Span
	for pair := range slices.Chunk(bounds, 2) {
		want = append(want, Span{pair[0] * step, pair[1] * step})
	}
	if c, err := Covered(t.Context(), dir); err != nil || c.Unreadable != nil || !slices.Equal(c.Spans, want) {
		t.Fatalf("it covers %v (%v, %v), want %v", c, err, c.Unreadable, want)
	}
}

func segment(dir string, era, number int) string {
	return filepath.Join(dir, historyDir, fmt.Sprint(era), fmt.Sprintf("%08d.changes", number))
}

func TestAGapIsNamedAndWhatCameBeforeItStays(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1, 4)
	s.start = 6
	said := s.catchUp(t, dir, 7, 9)
	if want := fmt.Sprintf("NOT COVERED: the moments after %s and before %s", history.FormatTime(4*step), history.FormatTime(7*step)); !strings.Contains(said, want) {
		t.Errorf("the follower said %q", said)
	}
	wantSpans(t, dir, 1, 4, 7, 9)
	for time, batch := range map[uint64]uint64{step: 1, 3*step - 1: 2, 3 * step: 3, 8 * step: 8, Latest: 9} {
		wantAt(t, dir, time, batch)
	}
	for _, time := range []uint64{step - 1, 4*step + 1, 7*step - 1, 9*step + 1} {
		if _, _, err := restoreAt(t, dir, time); !errors.Is(err, ErrNotCovered) || !strings.Contains(err.Error(), Span{7 * step, 9 * step}.String()) {
			t.Errorf("at %d: %v", time, err)
		}
	}

	prune := func(before uint64) {
		_, err := Prune(t.Context(), dir, before*step)
		check(t, err)
	}
	prune(4)
	wantSpans(t, dir, 1, 4, 7, 9)
	prune(5)
	wantSpans(t, dir, 7, 9)
	prune(99)
	wantSpans(t, dir, 9, 9)
	s.catchUp(t, dir, 10)
	wantAt(t, dir, Latest, 10)
}

func copyFolder(t *testing.T, dir string) string {
	t.Helper()
	to := filepath.Join(t.TempDir(), "copy")
	check(t, exec.Command("cp", "-al", dir, to).Run())
	return to
}

// interrupt takes the first steps by which incoming/ becomes the base, and reports whether it has.
func interrupt(t *testing.T, dir string, m Manifest, steps int) (replaced bool) {
	t.Helper()
	for _, step := range (&Folder{dir: dir}).commitSteps(m)[:steps] {
		check(t, step())
	}
	return steps >= 4
}

func TestPruningMayStopAtAnyStep(t *testing.T) {
	whole, s := t.TempDir(), new(script)
	s.catchUp(t, whole, 1, 9)
	f := &Folder{dir: whole}
	check(t, f.load())
	e := f.currentEra()
	m, err := e.fold(t.Context(), 6*step, f.Incoming().Dir)
	check(t, err)
	for steps := range 6 {
		dir, from := copyFolder(t, whole), uint64(1)
		if interrupt(t, dir, m, steps) {
			from = 6
		}
		wantSpans(t, dir, from, 9)
		wantAt(t, dir, 7*step, 7)
		s.catchUp(t, dir, 10)
		_, err := Prune(t.Context(), dir, 6*step)
		check(t, err)
		wantSpans(t, dir, 6, 10)
		if _, err := os.Stat(segment(dir, 1, 1)); err == nil {
			t.Errorf("after %d steps, the folded segment stays", steps)
		}
		if keys := keysIn(t, filepath.Join(copyFolder(t, dir), currentDir)); !maps.Equal(keys, keysAt(6)) {
			t.Errorf("after %d steps, the base has %v", steps, keys)
		}
	}
}

func TestANewEraMayStopAtAnyStep(t *testing.T) {
	whole, s := t.TempDir(), new(script)
	s.catchUp(t, whole, 1, 3)
	s.start, s.now = 5, 5
	f := &Folder{dir: whole}
	base, err := s.Base(t.Context(), f.Incoming().Dir)
	check(t, err)
	check(t, history.Create(f.eraDir(2), history.Head{Origin: base.Time, Through: base.Time, Token: base.Token}, history.Setup{}))
	base.Manifest.History = &Continuation{Era: 2, Origin: base.Time, From: base.Time, Segment: history.FirstSegment}
	for steps := range 6 {
		dir, from := copyFolder(t, whole), uint64(6)
		if interrupt(t, dir, base.Manifest, steps) {
			from = 5
			wantSpans(t, dir, 1, 3, 5, 5)
		} else {
			wantSpans(t, dir, 1, 3)
		}
		s.catchUp(t, dir, 6)
		wantSpans(t, dir, 1, 3, from, 6)
		wantAt(t, dir, 2*step, 2)
	}
}

func TestDamageCostsOnlyTheMomentsAfterIt(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1, 9)
	lost := segment(dir, 1, 2)
	check(t, os.Remove(lost))
	if _, _, err := restoreAt(t, dir, Latest); !errors.Is(err, host.ErrDamaged) || !strings.Contains(err.Error(), lost) || !strings.Contains(err.Error(), Span{step, 4*step - 1}.String()) {
		t.Errorf("the latest moment: %v", err)
	}
	if _, err := Prune(t.Context(), dir, 8*step); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("pruning: %v", err)
	}
	if said := s.catchUp(t, dir, 10, 11); !strings.Contains(said, lost) || !strings.Contains(said, "after "+history.FormatTime(4*step-1)) {
		t.Errorf("the follower said %q", said)
	}
	wantAt(t, dir, Latest, 11)
	if keys, warning, err := restoreAt(t, dir, 3*step); err != nil || !errors.Is(warning, host.ErrDamaged) || !maps.Equal(keys, keysAt(3)) {
		t.Errorf("before the damage: %v, %v and %v", keys, warning, err)
	}
}

func TestABaseOutlivesItsHistory(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1, 3)
	check(t, os.RemoveAll(filepath.Join(dir, historyDir)))
	if _, _, err := restoreAt(t, dir, Latest); !errors.Is(err, host.ErrDamaged) || !strings.Contains(err.Error(), Span{step, step}.String()) {
		t.Errorf("the latest moment: %v", err)
	}
	if keys, warning, err := restoreAt(t, dir, step); err != nil || !errors.Is(warning, host.ErrDamaged) || !maps.Equal(keys, keysAt(1)) {
		t.Errorf("the base's moment: %v, %v and %v", keys, warning, err)
	}
	if said := s.catchUp(t, dir, 4); !strings.Contains(said, "NOT COVERED: the moments after "+history.FormatTime(step)) {
		t.Errorf("the follower said %q", said)
	}
	wantAt(t, dir, step, 1)
	wantAt(t, dir, Latest, 4)
}

func TestAHistoryIsNeverOverwritten(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1, 2)
	if _, err := Prepare(t.Context(), dir, "c1"); !errors.Is(err, ErrFollowed) {
		t.Errorf("a plain backup: %v", err)
	}
	if _, err := NewFollower(t.Context(), dir, "c2", s, io.Discard); !errors.Is(err, ErrUnsuitable) {
		t.Errorf("another cluster: %v", err)
	}
	fails := func(what string, want error) {
		t.Helper()
		f, err := NewFollower(t.Context(), dir, "c1", s, io.Discard)
		if err == nil {
			err = errors.Join(f.CatchUp(t.Context()), f.Close())
		}
		if !errors.Is(err, want) {
			t.Errorf("%s: %v", what, err)
		}
	}
	aside := filepath.Join(t.TempDir(), "aside")
	check(t, os.Rename(filepath.Join(dir, currentDir), aside))
	fails("without its base", ErrUnsuitable)
	check(t, os.Rename(aside, filepath.Join(dir, currentDir)))

	sound, err := os.ReadFile(segment(dir, 1, 1))
	check(t, err)
	newer := slices.Clone(sound)
	host.Frame{Magic: "EWCHANGE", Version: 2}.Put(newer[:32], nil)
	check(t, os.WriteFile(segment(dir, 1, 1), newer, 0o600))
	fails("a newer format", host.ErrNewerFormat)
	check(t, os.WriteFile(segment(dir, 1, 1), sound, 0o600))
	wantSpans(t, dir, 1, 2)
	wantAt(t, dir, Latest, 2)
}

func TestAFollowerOutlastsAnOutageAndSharesItsFolder(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1)
	s.now, s.away = 9, 1
	f, err := NewFollower(t.Context(), dir, "c1", s, io.Discard)
	check(t, err)
	defer f.Close()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ended := make(chan error)
	go func() { ended <- f.Follow(ctx, func() {}) }()
	go func() { f.Keep(ctx, time.Duration(2*step)); ended <- nil }()

	if _, err := NewFollower(t.Context(), dir, "c1", s, io.Discard); !errors.Is(err, oshost.ErrLocked) {
		t.Errorf("a second follower: %v", err)
	}
	rig.Eventually(t, "the history to be followed and pruned", func() bool {
		c, err := Covered(ctx, dir)
		check(t, err)
		return c.Spans[0] == Span{7 * step, 9 * step}
	})
	wantAt(t, dir, 8*step, 8)
	stop()
	check(t, errors.Join(<-ended, <-ended))
}

func TestPruningKeepsAnEarlierBaseWhileTheLatestIsDamaged(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1, 4)
	s.start = 6
	s.catchUp(t, dir, 7, 9)
	check(t, os.Remove(filepath.Join(dir, currentDir, "CURRENT")))
	if _, err := Prune(t.Context(), dir, 5*step); !errors.Is(err, host.ErrDamaged) {
		t.Errorf("pruning: %v", err)
	}
	wantAt(t, dir, 3*step, 3)
}

func TestAFollowerTakesANewBaseIfPruningFindsDamage(t *testing.T) {
	dir, s := t.TempDir(), new(script)
	s.catchUp(t, dir, 1, 9)
	s.now = 10
	f, err := NewFollower(t.Context(), dir, "c1", s, io.Discard)
	check(t, err)
	defer f.Close()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ended, begun := make(chan error), make(chan struct{})
	go func() { ended <- f.Follow(ctx, sync.OnceFunc(func() { close(begun) })) }()
	<-begun
	check(t, os.Remove(segment(dir, 1, 1)))
	go func() { f.Keep(ctx, time.Duration(2*step)); ended <- nil }()
	rig.Eventually(t, "a second base", func() bool {
		c, err := Covered(ctx, dir)
		return err == nil && len(c.Spans) == 2
	})
	stop()
	check(t, errors.Join(<-ended, <-ended))
	wantAt(t, dir, Latest, 10)
}
