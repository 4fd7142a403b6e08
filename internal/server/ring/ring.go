package ring

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/settler"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// Route is served by shard 0's leader. GET returns a steward.View, and POST takes a steward.Command.
const Route = "/v1/ring"

// Config is what a host lends to its steward and its settler.
type Config struct {
	Peers *control.Client
	Book  *address.Book
	// Connect returns a client with the hosts' right.
	Connect func() (*client.Client, error)
	// Members returns shard 0's membership, and Map the host's newest map or nil.
	Members func() wire.Members
	Map     func() *shardmap.Map
	Logger  *slog.Logger
}

// Office runs a steward for as long as its host leads shard 0. It is safe for concurrent use.
type Office struct {
	Config

	mu    sync.Mutex
	spell *spell
}

// spell is one steward.
type spell struct {
	*steward.Steward
	wake chan struct{}
	stop context.CancelFunc
	done chan struct{}
}

// Open starts a steward, unless one runs. The caller must see to a Close.
func (o *Office) Open() { o.open() }

func (o *Office) open() *spell {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.spell == nil {
		ctx, stop := context.WithCancel(context.Background())
		o.spell = &spell{wake: make(chan struct{}, 1), stop: stop, done: make(chan struct{}), Steward: steward.New(steward.Config{
			Calls: calls{ctx, o.Connect}, Hosts: hosts{ctx, o.Config}, Now: time.Now, Members: o.Members, Logger: o.Logger,
		})}
		go o.spell.run(ctx)
	}
	return o.spell
}

func (s *spell) run(ctx context.Context) {
	defer close(s.done)
	for ctx.Err() == nil {
		pause := time.NewTimer(s.Round())
		select {
		case <-ctx.Done():
		case <-s.wake:
		case <-pause.C:
		}
		pause.Stop()
	}
}

func (o *Office) current() *spell {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.spell
}

// Close ends the steward, if one runs, and waits for it.
func (o *Office) Close() {
	o.mu.Lock()
	ended := o.spell
	o.spell = nil
	o.mu.Unlock()
	if ended != nil {
		ended.stop()
		<-ended.done
	}
}

// Wake has the steward, if one runs, begin a round.
func (o *Office) Wake() {
	if s := o.current(); s != nil {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// Submit opens the office, and records an operator's command. Its errors are the control port's.
func (o *Office) Submit(c steward.Command) (steward.Outcome, error) {
	defer o.Wake()
	switch outcome, err := o.open().Submit(c); {
	case errors.Is(err, steward.ErrRefused):
		return outcome, control.Errorf(control.Refused, "%v", err)
	case err != nil:
		return outcome, control.Errorf(control.Unavailable, "%v", err)
	default:
		return outcome, nil
	}
}

// View returns what the steward saw last, or nil if none has finished a round with a map.
func (o *Office) View() *steward.View {
	s := o.current()
	if s == nil {
		return nil
	}
	last := s.View()
	if last == nil || last.Map == nil {
		return nil
	}
	view := *last
	view.Map = view.Map.Clone()
	for i, h := range view.Map.Hosts {
		view.Map.Hosts[i] = o.place(h)
	}
	return &view
}

// Settle runs the host's settler until ctx ends. unsettled lists the shards that the host leads and
// that have transactions under way.
func (c Config) Settle(ctx context.Context, unsettled func() []uint16) {
	s := settler.New(settler.Config{Calls: calls{ctx, c.Connect}, Now: time.Now, Map: c.Map, Logger: c.Logger})
	for wait.For(ctx, s.Round(unsettled())) {
		continue
	}
}

// FetchMap asks shard 0 for the encoded map. It returns nil if that is no newer than the host's.
func (c Config) FetchMap(ctx context.Context) ([]byte, error) {
	op := wire.Op{Code: wire.OpMap}
	if m := c.Map(); m != nil {
		op.Epoch = m.Version
	}
	result, err := calls{ctx, c.Connect}.Query(0, op)
	if err != nil || result.Outcome.Failed() || result.Number <= op.Epoch {
		return nil, err
	}
	return result.Data, nil
}
