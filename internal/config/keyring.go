package config

import (
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/keyring"
	"github.com/eyewall-io/eyewall/internal/core/seal"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

// KeyringFile is the newest keyring that a replica or an admin knows, as one PEM block. It lies
// beside the key file, and its secrets replace those in that.
const KeyringFile = "keyring"

const (
	keyringBlock   = "EYEWALL KEYRING"
	maxKeyringSize = 4 << 20
)

// SaveKeyring replaces the keyring in a folder.
func SaveKeyring(dir string, ring *keyring.Signed) error {
	text := fmt.Appendf(nil, "Secret: version %d of the keys of Eyewall cluster %s.\n", ring.Version, FormatID(ring.Cluster))
	return durable.WriteFile(filepath.Join(dir, KeyringFile), append(text, pem.EncodeToMemory(&pem.Block{Type: keyringBlock, Bytes: ring.Bytes()})...))
}

// loadKeyring applies the keyring in a folder, if there is one.
func (k *keyFile) loadKeyring(dir string) error {
	path := filepath.Join(dir, KeyringFile)
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	text, err := ReadSecret(f, maxKeyringSize)
	if err == nil {
		text, err = textfile.PEM(path, text)
	}
	if err != nil {
		return err
	}
	var encoded []byte
	if block, _ := pem.Decode(text); block != nil && block.Type == keyringBlock {
		encoded = block.Bytes
	}
	ring, err := keyring.Parse(encoded, k.cluster)
	if errors.Is(err, keyring.ErrDamaged) {
		err = fmt.Errorf("%w; copy it from a replica's folder", err)
	}
	if err != nil {
		return &textfile.Error{Name: path, Err: err}
	}
	k.adopt(ring)
	return nil
}

func (k *keyFile) adopt(ring *keyring.Signed) {
	k.ring, k.client, k.replica = ring, ring.Clients[len(ring.Clients)-1].Secret, ring.ReplicaSecrets[ring.Sealing]
}

// Keys returns the replica's secrets for datagrams.
func (r *Replica) Keys() seal.Keys {
	if ring := r.Cluster.TLS.Keyring(); ring != nil {
		return ring.Keys()
	}
	return seal.Plain(r.Cluster.ClientKey, r.ReplicaKey)
}

// followKeyFile returns a Cluster.NextKey that reads a client's key file again. While the file is
// missing or half written it returns the last key that was there, since the first may have been retired.
func followKeyFile(path string, first *keyFile) func() wire.Key {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	var last atomic.Pointer[wire.Key]
	last.Store(&first.client)
	return func() wire.Key {
		// The client's sessions depend on its role, so that cannot change.
		if k, err := readKeyFile(path, first.cluster, Identity{Role: RoleClient}); err == nil && IdentityOf(k.cert) == IdentityOf(first.cert) {
			last.Store(&k.client)
		}
		return *last.Load()
	}
}

// Keyring returns the newest keyring that the admin knows, or nil.
func (a *Admin) Keyring() *keyring.Signed { return a.secrets.ring }

// HostKey returns the key for requests that only hosts may make.
func (a *Admin) HostKey() wire.Key { return seal.HostKey(a.secrets.replica) }

// Adopt makes a keyring the newest that the admin knows, and saves it.
func (a *Admin) Adopt(ring *keyring.Signed) error {
	a.secrets.adopt(ring)
	a.Cluster.ClientKey = a.secrets.client
	return SaveKeyring(a.dir, ring)
}

// FirstKeyring describes the keys that init made, for a cluster that has no keyring yet. client is
// the credentials from client.key.
func (a *Admin) FirstKeyring(client Credentials) (*keyring.Keyring, error) {
	if client.Identity().Role != RoleClient {
		return nil, fmt.Errorf("%s is not the one that init made", ClientKeyFile)
	}
	return &keyring.Keyring{
		Cluster:        a.Cluster.ID,
		Admins:         []keyring.Voucher{keyring.VouchForAdmin(a.secrets.authority.key, holderOf(a.secrets.cert))},
		Clients:        []keyring.Client{{Holder: client.Holder(), Secret: a.secrets.client}},
		ReplicaSecrets: []wire.Key{a.secrets.replica},
	}, nil
}

// Sign signs a keyring with the admin's key.
func (a *Admin) Sign(k *keyring.Keyring) (*keyring.Signed, error) { return k.Sign(a.secrets.key) }

// startEncrypted gives a new cluster a keyring that turns encryption on.
func (a *Admin) startEncrypted() error {
	client, err := readKeyFile(filepath.Join(a.dir, ClientKeyFile), a.Cluster.ID, Identity{Role: RoleClient})
	if err != nil {
		return err
	}
	k, err := a.FirstKeyring(client.credentials())
	if err != nil {
		return err
	}
	k.Version, k.Encrypt = 1, true
	k.SetMembers(a.Cluster.Members, nil)
	ring, err := a.Sign(k)
	if err != nil {
		return err
	}
	return a.Adopt(ring)
}
