package client

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/caller"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// openSilent returns a client of a cluster that never answers.
func openSilent(t *testing.T, id uint64, cfg Config) *Client {
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	member := wire.Member{ID: 1, Addr: socket.LocalAddr().(*net.UDPAddr).AddrPort()}
	cluster := config.Cluster{ID: id, Logs: 1, MTU: config.DefaultMTU, Members: wire.Members{List: []wire.Member{member}}}
	c, err := Open(inhouse.With(t.Context(), inhouse.Options{Cluster: &cluster}), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(c.Close(), socket.Close()); err != nil {
			t.Error(err)
		}
	})
	return c
}

func TestASilentClusterIsUnavailable(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
	defer cancel()
	for _, err := range []error{
		openSilent(t, 1, Config{}).Put(ctx, nil, nil),
		openSilent(t, 1, Config{Timeout: 30 * time.Millisecond}).Put(t.Context(), nil, nil),
	} {
		if !errors.Is(err, ErrUnavailable) || errors.Is(err, ErrUnknownOutcome) || !strings.Contains(err.Error(), "no replica answers") {
			t.Errorf("got %v", err)
		}
	}
}

func TestASnapshotDoesNotFailAsAWrite(t *testing.T) {
	_, err := openSilent(t, 1, Config{Timeout: time.Millisecond}).Snapshot(t.Context())
	if !errors.Is(err, ErrUnavailable) || strings.Contains(err.Error(), "write") {
		t.Errorf("got %v", err)
	}
}

func TestABatchOfTooManyOperationsIsTooLarge(t *testing.T) {
	var b Batch
	for range wire.MaxOps + 1 {
		b.Delete(nil)
	}
	if err := b.Err(); !errors.Is(err, ErrTooLarge) || b.Len() != wire.MaxOps {
		t.Errorf("got %v after %d operations", err, b.Len())
	}
	b.Reset()
	for range wire.MaxRanges + 1 {
		b.DeleteRange(nil, nil)
	}
	if err := b.Err(); !errors.Is(err, ErrTooLarge) || b.Len() != wire.MaxRanges {
		t.Errorf("got %v after %d range deletions", err, b.Len())
	}
}

func TestCloseEndsEveryCall(t *testing.T) {
	c := openSilent(t, 1, Config{MaxPending: 2})
	ended := make(chan error, 4)
	if err := c.PutAsync(t.Context(), nil, nil, func(err error) { ended <- err }); err != nil {
		t.Fatal(err)
	}
	for range 3 { // two of them find no room
		go func() { ended <- c.Put(t.Context(), nil, nil) }()
	}
	if err := c.Close(); err != nil {
		t.Fatal(err)
	}
	for range cap(ended) {
		if err := <-ended; !errors.Is(err, ErrClosed) {
			t.Errorf("got %v", err)
		}
	}
}

func TestACallbackThatOverfillsTheQueueGetsAnError(t *testing.T) {
	c := openSilent(t, 1, Config{MaxPending: 1, Timeout: time.Millisecond})
	second := make(chan error, 1)
	err := c.PutAsync(t.Context(), nil, nil, func(error) {
		if err := c.PutAsync(t.Context(), nil, nil, nil); err != nil {
			t.Errorf("a callback could not reuse its own room: %v", err)
		}
		second <- c.PutAsync(t.Context(), nil, nil, nil)
	})
	if err != nil {
		t.Fatal(err)
	}
	if err := <-second; !errors.Is(err, ErrQueueFull) {
		t.Fatalf("got %v", err)
	}
}

func TestTimeoutBoundsTheWaitForRoom(t *testing.T) {
	c := openSilent(t, 1, Config{MaxPending: 1, Timeout: 10 * time.Millisecond})
	// A read that may wait for a record keeps its room beyond the timeout.
	op := wire.Op{Code: wire.OpReadStream, Key: []byte("s")}
	if err := c.startOp(t.Context(), &op, &caller.ReadOptions{Wait: time.Hour}, onError(nil)); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	for _, err := range []error{c.Put(ctx, nil, nil), c.PutAsync(ctx, nil, nil, nil)} {
		if !errors.Is(err, ErrQueueFull) || !errors.Is(err, ErrUnavailable) || errors.Is(err, ErrUnknownOutcome) || ctx.Err() != nil {
			t.Errorf("got %v, with the context at %v", err, ctx.Err())
		}
	}
}

func TestACallIsToldHowLongItWaitedForRoom(t *testing.T) {
	core := openSilent(t, 1, Config{}).core
	synctest.Test(t, func(t *testing.T) {
		const full = 300 * time.Millisecond
		p := &pump{core: core, timeout: time.Second}
		time.AfterFunc(full, p.announceRoom)
		start, waited := time.Now(), time.Duration(0)
		err := p.enqueue(t.Context(), caller.Call{}, func(k caller.Call) error {
			if waited = k.Waited; time.Since(start) < full {
				return caller.ErrFull
			}
			return nil
		})
		if err != nil || waited != full {
			t.Fatalf("got %v, having waited %v", err, waited)
		}
	})
}

func TestTokens(t *testing.T) {
	here, elsewhere := openSilent(t, 1, Config{}), openSilent(t, 2, Config{})
	token := Token{cluster: 1, point: caller.Token{Vector: wire.Vector{5}}}
	if err := errors.Join(here.Observe(token), here.Observe(Token{})); err != nil || here.Token() != token {
		t.Fatalf("got %v, %v", here.Token(), err)
	}
	if err := elsewhere.Observe(token); !errors.Is(err, ErrForeignToken) {
		t.Fatalf("got %v", err)
	}
	text := token.String()
	for _, mangled := range []string{"", text[:len(text)-2], text[:13] + "z" + text[14:]} {
		if err := new(Token).UnmarshalText([]byte(mangled)); !errors.Is(err, ErrInvalid) {
			t.Errorf("%q: got %v", mangled, err)
		}
	}
}

func FuzzToken(f *testing.F) {
	f.Add(Token{cluster: 1, point: caller.Token{Vector: wire.Vector{5, 0, 1 << 40}}}.String())
	f.Fuzz(func(t *testing.T, text string) {
		var token, again Token
		if token.UnmarshalText([]byte(text)) != nil {
			return
		}
		if err := again.UnmarshalText([]byte(token.String())); err != nil || again != token {
			t.Fatalf("%v became %v, %v", token, again, err)
		}
	})
}
