// Package resolve looks up host names in the background, so that no lane or poller waits for one.
//
// A Cache owns the last answer for each name, and a goroutine for each lookup under way. It keeps an
// address through failed lookups: a cluster must not stop because its name server has.
package resolve

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/address"
)

const (
	// pause is the least time between two lookups of one name.
	pause         = 500 * time.Millisecond
	lookupTimeout = 10 * time.Second
	maxNames      = 4 * address.MaxEntries
)

// Cache is an address.Resolver on the system's resolver. It is safe for concurrent use.
type Cache struct {
	changed func()
	ctx     context.Context
	cancel  context.CancelFunc
	lookups sync.WaitGroup

	mu    sync.Mutex
	names map[string]*answer
}

type answer struct {
	ip  netip.Addr
	err error
	at  time.Time
	// done is closed when the lookup that is under way ends. It is nil if there is none.
	done chan struct{}
}

// New returns an empty Cache. It calls changed, unless that is nil, when a name has a new address.
func New(changed func()) *Cache {
	c := &Cache{changed: changed, names: map[string]*answer{}}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// Lookup implements address.Resolver.
func (c *Cache) Lookup(name string) (netip.Addr, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if a := c.names[name]; a != nil && !a.at.IsZero() {
		return a.ip, a.err
	}
	return netip.Addr{}, fmt.Errorf("the name %s has not resolved yet", name)
}

// Refresh implements address.Resolver.
func (c *Cache) Refresh(name string) { c.start(name) }

// Await refreshes the names in some entries, and waits for the answers or the end of ctx.
func (c *Cache) Await(ctx context.Context, entries ...address.Entry) {
	var pending []chan struct{}
	for _, e := range entries {
		pending = append(pending, c.start(e.Data.Name), c.start(e.Control.Name))
	}
	for _, done := range pending {
		if done != nil {
			select {
			case <-done:
			case <-ctx.Done():
			}
		}
	}
}

// start begins a lookup if one is due, and returns the channel of the one under way, or nil.
func (c *Cache) start(name string) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if name == "" || c.ctx.Err() != nil {
		return nil
	}
	a := c.names[name]
	if a == nil {
		c.makeRoom()
		a = new(answer)
		c.names[name] = a
	}
	if a.done == nil && time.Since(a.at) >= pause {
		a.done = make(chan struct{})
		c.lookups.Go(func() { c.run(name, a) })
	}
	return a.done
}

// makeRoom forgets the name that was looked up longest ago, if the cache is full.
func (c *Cache) makeRoom() {
	if len(c.names) < maxNames {
		return
	}
	oldest := ""
	for name, a := range c.names {
		if oldest == "" || a.at.Before(c.names[oldest].at) {
			oldest = name
		}
	}
	delete(c.names, oldest)
}

func (c *Cache) run(name string, a *answer) {
	ip, err := lookup(c.ctx, name)
	c.mu.Lock()
	done, changed := a.done, err == nil && ip != a.ip
	if a.err, a.at, a.done = err, time.Now(), nil; changed {
		a.ip = ip
	}
	c.mu.Unlock()
	if changed && c.changed != nil {
		c.changed()
	}
	close(done)
}

// lookup takes the lowest of a name's addresses, and so IPv4 before IPv6. Every host then chooses
// the same one, in whatever order it is told them.
func lookup(ctx context.Context, name string) (netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", name)
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		err = errors.New(dns.Err) // the rest repeats the name
	}
	if err != nil {
		return netip.Addr{}, fmt.Errorf("the name %s does not resolve: %w", name, err)
	}
	for i, ip := range ips {
		ips[i] = ip.Unmap()
	}
	if ips = slices.DeleteFunc(ips, func(ip netip.Addr) bool { return !address.Reachable(ip) }); len(ips) == 0 {
		return netip.Addr{}, fmt.Errorf("the name %s has no address at which a replica can be reached", name)
	}
	return slices.MinFunc(ips, netip.Addr.Compare), nil
}

// Close ends the lookups, and starts no more.
func (c *Cache) Close() error {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.lookups.Wait()
	return nil
}
