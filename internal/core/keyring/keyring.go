// Package keyring is the list of the keys that a cluster accepts, with its switch for encryption.
//
// A keyring is not in the log, since a replica needs it in order to hear the log. An admin signs each
// version, so whoever hands it on need not be trusted. A cluster has none until its keys first change,
// and until then accepts whatever its authority has signed.
//
// A keyring names the holders of certificates by their public keys. The authority cannot change, since
// clients trust only that one, so its signature alone stops counting: a retired admin.key can still make it.
package keyring

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"maps"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// maxKeys bounds the keys of one kind that work at once. A replica tries each on a stranger's datagram.
	maxKeys = 4
	// maxAdmins bounds the admin keys of a cluster's life.
	maxAdmins = 1000
)

// Keyring is one version's contents.
type Keyring struct {
	Cluster uint64 `json:"cluster"`
	Version uint64 `json:"version"`
	Encrypt bool   `json:"encrypt"`

	// Admins is every admin key that there has been, oldest first, and those before FirstAdmin are
	// retired. They stay so that a replica which has missed any number of them can verify the newest.
	Admins     []Voucher `json:"admins"`
	FirstAdmin int       `json:"first_admin"`

	// These three are oldest first too. Replicas seal with ReplicaSecrets[Sealing].
	Clients        []Client   `json:"clients"`
	ReadOnly       []Client   `json:"read_only"`
	ReplicaSecrets []wire.Key `json:"replica_secrets"`
	Sealing        int        `json:"sealing"`

	// Replicas has the certificates' keys of each member. None means that it has never been seen, and
	// may show any. A replica above Highest was added later, and needs an admin's Voucher.
	Replicas map[uint16][]ed25519.PublicKey `json:"replicas"`
	Highest  uint16                         `json:"highest"`
}

// Client is one client.key: its certificate's key, and its secret for datagrams.
type Client struct {
	Holder ed25519.PublicKey `json:"holder"`
	Secret wire.Key          `json:"secret"`
}

// Clone returns a copy that can be changed.
func (k *Keyring) Clone() *Keyring {
	c := *k
	c.Admins, c.Clients, c.ReadOnly = slices.Clone(k.Admins), slices.Clone(k.Clients), slices.Clone(k.ReadOnly)
	c.ReplicaSecrets, c.Replicas = slices.Clone(k.ReplicaSecrets), maps.Clone(k.Replicas)
	for id, holders := range c.Replicas {
		c.Replicas[id] = slices.Clone(holders)
	}
	return &c
}

// check holds for every Keyring that is signed or parsed.
func (k *Keyring) check() error {
	switch {
	case max(len(k.Clients), len(k.ReadOnly), len(k.ReplicaSecrets), len(k.Admins)-k.FirstAdmin) > maxKeys:
		return fmt.Errorf("at most %d keys of a kind work at once: retire the old ones first", maxKeys)
	case len(k.Admins) > maxAdmins:
		return fmt.Errorf("a cluster has at most %d admin keys in its life", maxAdmins)
	case len(k.Clients) == 0, k.Sealing < 0, k.Sealing >= len(k.ReplicaSecrets), k.FirstAdmin < 0, k.FirstAdmin >= len(k.Admins):
		return ErrDamaged
	}
	return nil
}

// Keys returns the secrets for datagrams.
func (k *Keyring) Keys() seal.Keys {
	secrets := func(clients []Client) (list []wire.Key) {
		for _, c := range clients {
			list = append(list, c.Secret)
		}
		return list
	}
	return seal.Keys{
		Clients: secrets(k.Clients), ReadOnly: secrets(k.ReadOnly),
		Replicas: k.ReplicaSecrets, Own: k.ReplicaSecrets[k.Sealing], Encrypt: k.Encrypt,
	}
}

// Holds reports whether one of the clients has a certificate's key.
func Holds(clients []Client, holder ed25519.PublicKey) bool {
	return slices.ContainsFunc(clients, func(c Client) bool { return c.Holder.Equal(holder) })
}

// AcceptsAdmin reports whether a key is an admin's that is not retired.
func (k *Keyring) AcceptsAdmin(holder ed25519.PublicKey) bool { return among(k.admins(), holder) }

// AcceptsReplica reports whether the Voucher's key is a member's. Only a newcomer needs its signature.
func (k *Keyring) AcceptsReplica(id uint16, v Voucher) bool {
	if holders, listed := k.Replicas[id]; listed {
		return len(holders) == 0 || among(holders, v.Key)
	}
	return id > k.Highest && v.valid(asReplica, k.admins())
}

func (k *Keyring) admins() (keys []ed25519.PublicKey) {
	for _, v := range k.Admins[k.FirstAdmin:] {
		keys = append(keys, v.Key)
	}
	return keys
}

func among(keys []ed25519.PublicKey, key ed25519.PublicKey) bool {
	return slices.ContainsFunc(keys, func(k ed25519.PublicKey) bool { return bytes.Equal(k, key) })
}

// SetMembers lists the members, and so ends the certificates of those that have been removed. One that
// has just shown a certificate may use no other.
func (k *Keyring) SetMembers(members wire.Members, shown map[uint16]ed25519.PublicKey) {
	next := map[uint16][]ed25519.PublicKey{}
	for id, holders := range k.Replicas {
		if id > members.Highest { // the caller has not heard of it yet
			next[id] = holders
		}
	}
	for _, m := range members.List {
		id := m.HostID()
		if holder, ok := shown[id]; ok {
			next[id] = []ed25519.PublicKey{holder}
		} else if holders, listed := k.Replicas[id]; listed || id > k.Highest {
			next[id] = holders
		}
	}
	k.Replicas, k.Highest = next, max(k.Highest, members.Highest)
}
