// Package keeper keeps every host's keyring the same. A Keeper is a host's end, and a Publisher an admin's.
//
// An admin changes the keyring in two rounds, as in Paxos. A majority first promises to take no version
// below the new one, and shows what it has; the change is made to the newest of those. So of two admins
// at once, one starts again, and neither undoes the other. A promise is kept only in memory: a host that
// restarts within those milliseconds may let the later of the two win.
//
// Each host also asks its peers for a newer keyring, when it starts and then every few seconds. It offers
// its own to a peer that refuses its certificate, since that peer may have no address at which to ask.
package keeper

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/keyring"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	readRoute    = "/v1/keyring/read"
	offerRoute   = "/v1/keyring/offer"
	promiseRoute = "/v1/keyring/promise"
	takeRoute    = "/v1/keyring/take"
	renewRoute   = "/v1/keyring/renew"

	// askEvery is how often one peer is asked, each in its turn.
	askEvery = 2 * time.Second
	// startWait is how long a silent peer may hold up a start.
	startWait = 300 * time.Millisecond
)

// request is the body of each route.
type request struct {
	// Version is the one that a reader has, that is to be promised, or that lists the key to renew with.
	Version uint64 `json:"version,omitempty"`
	// Data is a keyring to take, or a key file to renew with.
	Data []byte `json:"data,omitempty"`
}

// state is the reply to a read or a promise.
type state struct {
	// Keyring is left out if the reader has a later version.
	Keyring []byte `json:"keyring,omitempty"`
	// Promised is the highest version that had been promised or taken before the request.
	Promised uint64            `json:"promised"`
	Holder   ed25519.PublicKey `json:"holder"`
	// Roster comes only with a promise.
	Roster Roster `json:"roster,omitzero"`
}

// Roster is the cluster's hosts, as one of them knows them.
type Roster struct {
	MapVersion uint64       `json:"map_version"`
	Hosts      wire.Members `json:"hosts"`
}

func (r Roster) compare(other Roster) int {
	return cmp.Or(cmp.Compare(r.MapVersion, other.MapVersion), cmp.Compare(r.Hosts.Version, other.Hosts.Version))
}

// Keeper holds a host's keyring. It is safe for concurrent use.
type Keeper struct {
	// Source has the keyring's secrets for datagrams.
	Source *seal.Source

	dir    string
	file   *config.Replica
	roster func() Roster
	log    *slog.Logger
	// peers checks no certificate against the keyring, which may be too old to know it.
	peers *control.Client

	mu       sync.Mutex
	promised uint64
	// complaint is the last that was logged.
	complaint string
}

// New returns the Keeper of a replica's folder. It keeps the keyring in file's credentials up to date.
func New(dir string, file *config.Replica, roster func() Roster, log *slog.Logger) *Keeper {
	return &Keeper{Source: seal.NewSource(file.Keys()), dir: dir, file: file, roster: roster, log: log, peers: control.NewClient(file.Cluster.TLS.Under(nil))}
}

// Keyring returns the current keyring, or nil if there is none.
func (k *Keeper) Keyring() *keyring.Signed { return k.file.Cluster.TLS.Keyring() }

// Close drops the idle connections.
func (k *Keeper) Close() error {
	k.peers.Close()
	return nil
}

// Route adds the routes. renewed is called when the host's certificate has changed.
func (k *Keeper) Route(s *control.Server, renewed func()) {
	control.Handle(s, "POST "+readRoute, control.ReplicaOrAdmin, func(_ context.Context, r request) (state, error) {
		k.mu.Lock()
		defer k.mu.Unlock()
		return k.state(r.Version), nil
	})
	s.AdmitUnlisted("POST " + offerRoute) // a keyring is judged by its signature
	control.Handle(s, "POST "+offerRoute, control.ReplicaOnly, func(_ context.Context, r request) (control.None, error) {
		return control.None{}, k.take(r.Data, false)
	})
	control.Handle(s, "POST "+promiseRoute, control.AdminOnly, func(_ context.Context, r request) (state, error) {
		roster := k.roster()
		k.mu.Lock()
		defer k.mu.Unlock()
		before := k.state(0)
		k.promised, before.Roster = max(k.promised, r.Version), roster
		return before, nil
	})
	control.Handle(s, "POST "+takeRoute, control.AdminOnly, func(_ context.Context, r request) (control.None, error) {
		return control.None{}, k.take(r.Data, true)
	})
	control.Handle(s, "POST "+renewRoute, control.AdminOnly, func(_ context.Context, r request) (none control.None, _ error) {
		k.mu.Lock()
		defer k.mu.Unlock()
		// A later keyring may list only the certificate that was shown for it.
		if k.Keyring().Number() != r.Version || k.promised > r.Version {
			return none, errOvertaken
		}
		if err := k.file.Renew(k.dir, r.Data); err != nil {
			return none, control.Errorf(control.Refused, "renewing %s: %v", config.ReplicaKeyFile, err)
		}
		k.peers.Close()
		renewed()
		return none, nil
	})
}

var errOvertaken = control.Errorf(control.Unavailable, "another change of the keys is under way")

func (k *Keeper) state(readerHas uint64) state {
	ring := k.Keyring()
	s := state{Promised: max(k.promised, ring.Number()), Holder: k.file.Cluster.TLS.Holder()}
	if ring.Number() >= readerHas {
		s.Keyring = ring.Bytes()
	}
	return s
}

// take saves a keyring and then uses it, if it is newer. Promises bind only admins: what a peer
// hands on counts toward nobody's majority.
func (k *Keeper) take(encoded []byte, fromAdmin bool) error {
	ring, err := keyring.Parse(encoded, k.file.Cluster.ID)
	if err != nil {
		return control.Errorf(control.Invalid, "the keyring: %v", err)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	creds, old := k.file.Cluster.TLS, k.Keyring()
	switch {
	case fromAdmin && (ring.Version < k.promised || old.Newer(ring)):
		return errOvertaken
	case !ring.Newer(old):
		return nil
	}
	if err := ring.Verify(old, creds.Authority()); err != nil {
		return control.Errorf(control.Forbidden, "%v", err)
	}
	if err := config.SaveKeyring(k.dir, ring); err != nil {
		return err
	}
	creds.SetKeyring(ring)
	k.Source.Set(ring.Keys())
	k.log.Info("took a new keyring", "version", ring.Version, "encryption", ring.Encrypt)
	return nil
}

// CatchUp asks all peers at once. A host calls it before it serves, so that it does not accept a key
// that was retired while it was down.
func (k *Keeper) CatchUp(ctx context.Context, members []wire.Member) {
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	var asking sync.WaitGroup
	for _, m := range k.others(members) {
		asking.Go(func() { k.ask(ctx, m) })
	}
	asking.Wait()
}

// Run asks the peers in turn until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	for turn := int(k.file.ID); wait.For(ctx, askEvery); turn++ {
		if peers := k.others(k.roster().Hosts.List); len(peers) > 0 {
			ctx, cancel := context.WithTimeout(ctx, askEvery)
			k.ask(ctx, peers[turn%len(peers)])
			cancel()
		}
	}
}

func (k *Keeper) others(members []wire.Member) []wire.Member {
	return slices.DeleteFunc(slices.Clone(members), func(m wire.Member) bool { return m.HostID() == k.file.ID })
}

// offer sends the keyring, which holds secrets, only if that accepts the peer. The refusal that led
// here is logged, and the next will lead here again.
func (k *Keeper) offer(ctx context.Context, peer wire.Member) {
	if ring := k.Keyring(); ring != nil {
		c := control.NewClient(k.file.Cluster.TLS)
		defer c.Close()
		_, _ = control.Post[control.None](ctx, c, peer, offerRoute, request{Data: ring.Bytes()})
	}
}

func (k *Keeper) ask(ctx context.Context, peer wire.Member) {
	s, err := control.Post[state](ctx, k.peers, peer, readRoute, request{Version: k.Keyring().Number()})
	if err == nil && s.Keyring != nil {
		err = k.take(s.Keyring, false)
	} else if control.CodeOf(err) == control.Forbidden {
		k.offer(ctx, peer)
	}
	// A peer may be down, or of a release without keyrings.
	if code := control.CodeOf(err); err == nil || code == control.Unavailable || code == control.NotFound {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if err.Error() != k.complaint {
		k.complaint = err.Error()
		k.log.Error("cannot get the keyring from a peer", "error", err)
	}
}
