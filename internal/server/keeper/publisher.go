package keeper

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/keyring"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	// roundWait is how long a member has to answer before it counts as absent.
	roundWait = 3 * time.Second
	// maxPause bounds the random wait of an admin whom another has overtaken.
	maxPause = 200 * time.Millisecond
)

// Publisher changes a cluster's keyring. It takes one call at a time.
type Publisher struct {
	Admin *config.Admin
	// Client is the credentials in client.key, which the first keyring must list.
	Client config.Credentials
	// Members is where to start. The hosts' own list replaces it.
	Members wire.Members
	// Absent has the members that have missed a step, and why. They are not asked again.
	Absent map[uint16]error

	newest *keyring.Signed
	roster Roster
}

// round calls a route on each member that is not absent, and returns the replies. Secrets go only to
// those that the newest keyring accepts. It fails unless a majority of the voters has answered.
func round[Out any](ctx context.Context, p *Publisher, route string, body func(id uint16) request) (map[uint16]Out, error) {
	creds := p.Admin.Cluster.TLS.Under(p.newest)
	if route == readRoute {
		creds = creds.Under(nil)
	}
	// Connections are not kept, since one would go on showing a certificate that has been replaced.
	c := control.NewClient(creds)
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, roundWait)
	defer cancel()
	members := p.present()
	outs, errs := make([]Out, len(members)), make([]error, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() { outs[i], errs[i] = control.Post[Out](ctx, c, m, route, body(m.HostID())) })
	}
	calls.Wait()

	replies, voters, overtaken := map[uint16]Out{}, 0, false
	for i, m := range members {
		if refusal, ok := errors.AsType[*control.Error](errs[i]); ok && refusal.Code == control.Unavailable {
			overtaken = true
		} else if errs[i] != nil {
			p.Absent[m.HostID()] = errs[i]
		} else if replies[m.HostID()] = outs[i]; !m.Learner {
			voters++
		}
	}
	switch all := p.Members.Voters(); {
	case overtaken && (2*voters <= all || route == renewRoute):
		return nil, errOvertaken
	case 2*voters <= all:
		var causes []error
		for _, id := range slices.Sorted(maps.Keys(p.Absent)) {
			causes = append(causes, p.Absent[id])
		}
		return nil, fmt.Errorf("a change of the keys needs a majority, and only %d of %d voters took part:\n%w", voters, all, errors.Join(causes...))
	}
	return replies, nil
}

func (p *Publisher) present() []wire.Member {
	return slices.DeleteFunc(slices.Clone(p.Members.List), func(m wire.Member) bool { return p.Absent[m.HostID()] != nil })
}

func toAll(r request) func(uint16) request { return func(uint16) request { return r } }

// ask is a round whose replies show keyrings. It notes the newest, and returns the highest promise.
func (p *Publisher) ask(ctx context.Context, route string, version uint64) (states map[uint16]state, promised uint64, err error) {
	if states, err = round[state](ctx, p, route, toAll(request{Version: version})); err != nil {
		return nil, 0, err
	}
	for id, s := range states {
		if promised = max(promised, s.Promised); s.Keyring == nil {
			continue
		}
		ring, err := keyring.Parse(s.Keyring, p.Admin.Cluster.ID)
		if err == nil && ring.Newer(p.newest) {
			if err = ring.Verify(p.newest, p.Admin.Cluster.TLS.Authority()); err == nil {
				p.newest = ring
			}
		}
		if err != nil {
			return nil, 0, fmt.Errorf("replica %d: its keyring: %w", id, err)
		}
	}
	return states, promised, nil
}

// Change applies change to the newest keyring, and returns once a majority has saved the result.
// It may be called several times, also on a keyring that already has its effect.
func (p *Publisher) Change(ctx context.Context, change func(*keyring.Keyring) error) error {
	if p.newest == nil {
		p.newest = p.Admin.Keyring()
	}
	if _, _, err := p.ask(ctx, readRoute, p.newest.Number()); err != nil {
		return err
	}
	for version := p.newest.Number() + 1; ; version++ {
		states, promised, err := p.ask(ctx, promiseRoute, version)
		switch {
		case err != nil:
		case p.adoptRoster(states) || promised >= version:
			version, err = max(version, promised), errOvertaken
		default:
			err = p.publish(ctx, version, states, change)
		}
		if !errors.Is(err, errOvertaken) || !wait.For(ctx, rand.N(maxPause)) {
			return err
		}
	}
}

// adoptRoster takes the newest list of hosts, and reports whether it has others than were asked. Only
// hosts that the keyring accepts have promised, so no stranger can get itself listed.
func (p *Publisher) adoptRoster(states map[uint16]state) (changed bool) {
	for _, s := range states {
		if s.Roster.compare(p.roster) >= 0 {
			p.roster = s.Roster
		}
	}
	changed = !slices.EqualFunc(p.Members.List, p.roster.Hosts.List, func(a, b wire.Member) bool {
		return a.HostID() == b.HostID() && a.Learner == b.Learner
	})
	if changed {
		p.Members = p.roster.Hosts
	}
	p.Members.Highest = p.roster.Hosts.Highest
	return changed
}

func (p *Publisher) publish(ctx context.Context, version uint64, states map[uint16]state, change func(*keyring.Keyring) error) (err error) {
	var next *keyring.Keyring
	if p.newest != nil {
		next = p.newest.Clone()
	} else if next, err = p.Admin.FirstKeyring(p.Client); err != nil {
		return control.Errorf(control.Refused, "%v", err)
	}
	shown := map[uint16]ed25519.PublicKey{}
	for id, s := range states {
		shown[id] = s.Holder
	}
	next.Version = version
	next.SetMembers(p.Members, shown)
	if err := change(next); err != nil {
		return err
	}
	ring, err := p.Admin.Sign(next)
	if err != nil {
		return control.Errorf(control.Refused, "%v", err)
	}
	if _, err := round[control.None](ctx, p, takeRoute, toAll(request{Data: ring.Bytes()})); err != nil {
		return fmt.Errorf("%w\nThe change may yet take effect: run this again", err)
	}
	p.newest = ring
	return p.Admin.Adopt(ring)
}
