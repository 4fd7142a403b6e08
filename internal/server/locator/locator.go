// Package locator keeps a host's address book on a real machine. It saves the book, resolves names,
// carries announcements over the control port, and chooses where the host listens.
//
// A Locator belongs to the host, and outlives its engines. It has one goroutine for its rounds, and
// one for each call under way, of which there is at most one to a peer. No lane waits for any of them.
package locator

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/resolve"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	routePath = "/v1/addresses"

	minRound    = time.Second
	callTimeout = 3 * time.Second
	// startWait bounds each wait before the host listens: for names, and for a twin's answer.
	startWait = time.Second
	// formerWait is shorter, since an address that has been left may be silent at every start.
	formerWait = 300 * time.Millisecond
)

// Config says whose book to keep.
type Config struct {
	// Dir is the folder, whose lock the caller holds, and File its replica.toml.
	Dir  string
	File *config.Replica
	// Listen, if valid, is the address to bind in place of the host's own.
	Listen netip.Addr
	DPDK   bool
	// ElectionTimeout sets the pace of pulses, and so how soon silence means something.
	ElectionTimeout time.Duration
	// Led reports whether each of the host's replicas has a leader.
	Led    func() bool
	Peers  *control.Client
	Logger *slog.Logger
}

// Locator is safe for concurrent use.
type Locator struct {
	cfg       Config
	folder    Folder
	names     *resolve.Cache
	announcer *address.Announcer
	at        Listening

	stop    context.CancelFunc
	running sync.WaitGroup
	moved   chan struct{}

	mu      sync.Mutex
	hosts   []uint16
	calling map[uint16]bool
	problem string

	// saving guards folder.saved, and the file.
	saving sync.Mutex
}

// Open reads and checks a folder's addresses, and chooses where to listen.
func Open(ctx context.Context, cfg Config) (_ *Locator, err error) {
	cfg.File = new(*cfg.File)
	l := &Locator{cfg: cfg, stop: func() {}, moved: make(chan struct{}), calling: map[uint16]bool{}}
	var book atomic.Pointer[address.Book] // lookups begin while it is being read
	l.names = resolve.New(func() {
		if b := book.Load(); b != nil {
			b.NamesChanged()
		}
	})
	defer func() {
		if err != nil {
			_ = l.Close() // it cannot fail
		}
	}()
	if l.folder, err = ReadFolder(cfg.Dir, cfg.File, l.names); err != nil {
		return nil, err
	}
	book.Store(l.Book())
	if l.folder.Damage != nil {
		cfg.Logger.Warn("the address book is damaged; peers will tell of any move", "error", l.folder.Damage)
	}
	if err := l.folder.CheckEdits(); err != nil {
		return nil, err
	}
	if err := l.folder.checkFirstAddresses(); err != nil {
		return nil, err
	}
	l.hosts, l.announcer = HostsOf(l.folder.Members), address.NewAnnouncer(l.Book(), cfg.File.ID)

	resolving, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	l.names.Await(resolving, l.Book().Entries()...)
	self := l.Self()
	l.at = l.plan(self)
	if err := l.checkListen(self); err != nil {
		return nil, err
	}
	// A folder that was copied and then moved has left its original at the address in replica.toml.
	if former := address.Of(cfg.File.Self()); former.Control != self.Control {
		if err := l.checkTwin(ctx, former, formerWait); err != nil {
			return nil, err
		}
	}
	return l, l.checkTwin(ctx, self, startWait)
}

// checkTwin refuses to start beside another copy of the folder, where no bind would fail to show it.
func (l *Locator) checkTwin(ctx context.Context, self address.Entry, patience time.Duration) error {
	if self.Control.Resolve(l.names) == l.at.Control {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if _, err := control.Get[control.None](ctx, l.cfg.Peers, self.Place(wire.Member{ID: self.ID}, l.names), "/v1/status"); err == nil {
		return fmt.Errorf("%w: replica %d is already running at %v; never start a copy of a folder", ErrAddresses, self.ID, self.Control)
	}
	return nil
}

// HostsOf returns the hosts of a membership.
func HostsOf(members wire.Members) []uint16 {
	hosts := make([]uint16, len(members.List))
	for i, m := range members.List {
		hosts[i] = m.HostID()
	}
	return hosts
}

// Book returns the address book.
func (l *Locator) Book() *address.Book { return l.folder.Book }

// Current returns replica.toml with the members as they are now.
func (l *Locator) Current() config.Replica { return l.folder.Current() }

// Self returns this host's entry.
func (l *Locator) Self() address.Entry {
	e, _ := l.Book().Find(l.cfg.File.ID) // replica.toml has it
	return e
}

// Listening returns where the host is to bind its ports.
func (l *Locator) Listening() Listening { return l.at }

// Moved is closed once the host would listen elsewhere if it were started again. DPDK cannot be
// started again within a process, so under it Moved is never closed.
func (l *Locator) Moved() <-chan struct{} { return l.moved }

// Route adds the route by which others announce.
func (l *Locator) Route(s *control.Server) {
	control.Handle(s, "POST "+routePath, control.ReplicaOrAdmin, func(_ context.Context, in address.Announcement) (address.Announcement, error) {
		answer := l.announcer.Answer(in)
		return answer, l.save()
	})
}

// Announce tells a host some entries, and returns all of its own once they are on its disk.
func Announce(ctx context.Context, c *control.Client, to wire.Member, a address.Announcement) (address.Announcement, error) {
	return control.Post[address.Announcement](ctx, c, to, routePath, a)
}

// Start begins the rounds. hosts returns those that are in the cluster.
func (l *Locator) Start(hosts func() []uint16) {
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	l.running.Go(func() {
		for more := true; more; more = wait.For(ctx, max(minRound, 2*l.cfg.ElectionTimeout)) {
			l.round(ctx, hosts())
		}
	})
}

func (l *Locator) round(ctx context.Context, hosts []uint16) {
	l.mu.Lock()
	l.hosts = hosts
	l.mu.Unlock()
	for _, call := range l.announcer.Round(hosts) {
		l.mu.Lock()
		if !l.calling[call.To.ID] {
			l.calling[call.To.ID] = true
			l.running.Go(func() { l.call(ctx, call) })
		}
		l.mu.Unlock()
	}
	err := l.save()
	if err == nil && l.mustRebind() {
		select {
		case <-l.moved:
		default:
			close(l.moved)
		}
	}
	l.report(l.diagnose(err))
}

func (l *Locator) call(ctx context.Context, call address.Call) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	answer, err := Announce(ctx, l.cfg.Peers, call.To.Place(wire.Member{ID: call.To.ID}, l.names), call.Announcement)
	if err == nil || control.CodeOf(err) == control.NotFound { // the first release has no book
		l.announcer.Answered(call, answer)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.calling, call.To.ID)
}

// entries returns those of the hosts that are in the cluster.
func (l *Locator) entries() []address.Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.Book().Entries()), func(e address.Entry) bool { return !slices.Contains(l.hosts, e.ID) })
}

func (l *Locator) save() error {
	l.saving.Lock()
	defer l.saving.Unlock()
	entries := l.Book().Entries()
	if slices.Equal(entries, l.folder.saved) {
		return nil
	}
	if err := config.SaveBook(l.cfg.Dir, l.cfg.File.Cluster.ID, entries); err != nil {
		return fmt.Errorf("saving the address book: %w", err)
	}
	for _, e := range entries {
		if e.Generation != 0 && !slices.Contains(l.folder.saved, e) {
			l.cfg.Logger.Info("a member has moved", "member", e.ID, "address", e)
		}
	}
	l.folder.saved = entries
	return nil
}

// Close ends the rounds and the lookups.
func (l *Locator) Close() error {
	l.stop()
	l.running.Wait()
	return l.names.Close()
}
