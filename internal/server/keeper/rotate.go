package keeper

import (
	"context"
	"crypto/ed25519"
	"slices"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/keyring"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

// SetEncryption turns the encryption of datagrams on or off.
func (p *Publisher) SetEncryption(ctx context.Context, on bool) error {
	return p.Change(ctx, func(k *keyring.Keyring) error {
		k.Encrypt = on
		return nil
	})
}

// Rotate makes a new key for a role, and writes its file. The old keys go on working.
func (p *Publisher) Rotate(ctx context.Context, role config.Role) error {
	if role == config.RoleReplica {
		return p.rotateReplicas(ctx)
	}
	key, err := p.Admin.Issue(config.Identity{Role: role})
	if err != nil {
		return err
	}
	return key.Install(func() error {
		return p.Change(ctx, func(k *keyring.Keyring) error {
			if !slices.ContainsFunc(holders(k, role), func(h ed25519.PublicKey) bool { return h.Equal(key.Holder()) }) {
				key.AddTo(k)
			}
			return nil
		})
	})
}

// holders returns the working keys of a role other than the replicas', oldest first.
func holders(k *keyring.Keyring, role config.Role) (keys []ed25519.PublicKey) {
	if role == config.RoleAdmin {
		for _, v := range k.Admins[k.FirstAdmin:] {
			keys = append(keys, v.Key)
		}
		return keys
	}
	for _, c := range *clients(k, role) {
		keys = append(keys, c.Holder)
	}
	return keys
}

func clients(k *keyring.Keyring, role config.Role) *[]keyring.Client {
	if role == config.RoleReadOnly {
		return &k.ReadOnly
	}
	return &k.Clients
}

// rotateReplicas replaces the certificates first, so that an old one cannot fetch the new secret. The
// secret is accepted before it is used, so no datagram is lost.
func (p *Publisher) rotateReplicas(ctx context.Context) error {
	files := map[uint16][]byte{}
	err := p.Change(ctx, func(k *keyring.Keyring) error {
		for _, m := range p.present() {
			if len(k.Replicas[m.HostID()]) == 0 {
				continue // its certificate is unknown, and listing only the new one would shut that out
			}
			key, err := p.Admin.Issue(config.Identity{Role: config.RoleReplica, Replica: m.HostID()})
			if err == nil {
				files[m.HostID()], err = key.Text()
			}
			if err != nil {
				return err
			}
			key.AddTo(k)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := round[control.None](ctx, p, renewRoute, func(id uint16) request { return request{p.newest.Version, files[id]} }); err != nil {
		return err
	}
	secret := config.NewSecret()
	for _, use := range []bool{false, true} {
		err := p.Change(ctx, func(k *keyring.Keyring) error {
			if !slices.Contains(k.ReplicaSecrets, secret) {
				k.ReplicaSecrets = append(k.ReplicaSecrets, secret)
			}
			if use {
				k.Sealing = slices.Index(k.ReplicaSecrets, secret)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Retire ends every key of a role but the newest, and returns how many that were.
func (p *Publisher) Retire(ctx context.Context, role config.Role) (retired int, err error) {
	var kept ed25519.PublicKey
	if role != config.RoleReplica {
		if kept, err = p.Admin.HolderAt(role); err != nil {
			return 0, control.Errorf(control.Refused, "%v", err)
		}
	}
	err = p.Change(ctx, func(k *keyring.Keyring) error {
		if role == config.RoleReplica {
			old := len(k.ReplicaSecrets) - 1
			retired, k.ReplicaSecrets, k.Sealing = max(retired, old), k.ReplicaSecrets[old:], 0
			return nil
		}
		keys := holders(k, role)
		old := len(keys) - 1
		// Otherwise the only key left might be one whose file was never written.
		if old < 0 || !keys[old].Equal(kept) {
			return control.Errorf(control.Refused, "%s is not the newest %s key: put the newest there, or run `eyewall key rotate %[2]s` first", p.Admin.KeyPath(role), role)
		}
		if retired = max(retired, old); role == config.RoleAdmin {
			k.FirstAdmin += old
		} else {
			list := clients(k, role)
			*list = (*list)[old:]
		}
		return nil
	})
	return retired, err
}
