package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/keyring"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// ReadOnlyDir is the folder, beside cluster.toml, with the files for read-only clients.
const ReadOnlyDir = "read-only"

// NewSecret returns a key for datagrams.
func NewSecret() (key wire.Key) {
	_, _ = rand.Read(key[:]) // documented never to fail
	return key
}

// issue makes a key file with a new certificate, and the secrets that its role is given.
func (a *Admin) issue(id Identity) (k keyFile, err error) {
	k = keyFile{cluster: a.Cluster.ID, client: a.Cluster.ClientKey, authority: authority{cert: a.secrets.authority.cert}}
	if id.Role == RoleReplica || id.Role == RoleAdmin {
		k.replica = a.secrets.replica
	}
	if id.Role == RoleAdmin {
		k.authority = a.secrets.authority
	}
	k.cert, k.key, err = a.secrets.authority.issue(a.Cluster.ID, id, a.secrets.key)
	return k, err
}

// NewKey is a key file that no keyring lists yet.
type NewKey struct {
	// A pointer, so that printing a NewKey shows no key.
	file  *keyFile
	admin *Admin
}

// Issue makes a new key. A client's has a new secret too.
func (a *Admin) Issue(id Identity) (NewKey, error) {
	k, err := a.issue(id)
	if id.Role == RoleClient || id.Role == RoleReadOnly {
		k.client = NewSecret()
	}
	return NewKey{&k, a}, err
}

// Holder returns the key in its certificate.
func (n NewKey) Holder() ed25519.PublicKey { return holderOf(n.file.cert) }

// Text returns the file's contents.
func (n NewKey) Text() ([]byte, error) { return n.file.encode() }

// AddTo lists the key in a keyring, beside the old ones.
func (n NewKey) AddTo(k *keyring.Keyring) {
	switch id := IdentityOf(n.file.cert); id.Role {
	case RoleClient:
		k.Clients = append(k.Clients, keyring.Client{Holder: n.Holder(), Secret: n.file.client})
	case RoleReadOnly:
		k.ReadOnly = append(k.ReadOnly, keyring.Client{Holder: n.Holder(), Secret: n.file.client})
	case RoleAdmin:
		k.Admins = append(k.Admins, keyring.VouchForAdmin(n.admin.secrets.key, n.Holder()))
	case RoleReplica:
		k.Replicas[id.Replica] = append(k.Replicas[id.Replica], n.Holder())
	}
}

// KeyPath returns where the key of the admin, the clients or the read-only clients is kept.
func (a *Admin) KeyPath(role Role) string {
	switch role {
	case RoleAdmin:
		return filepath.Join(a.dir, AdminKeyFile)
	case RoleReadOnly:
		return filepath.Join(a.dir, ReadOnlyDir, ClientKeyFile)
	default:
		return filepath.Join(a.dir, ClientKeyFile)
	}
}

// HolderAt returns the certificate's key in the file at KeyPath.
func (a *Admin) HolderAt(role Role) (ed25519.PublicKey, error) {
	k, err := readKeyFile(a.KeyPath(role), a.Cluster.ID, Identity{Role: role})
	if err != nil {
		return nil, err
	}
	return holderOf(k.cert), nil
}

// Install replaces the file at KeyPath, once publish has made the cluster accept the key. The file
// is written first, so a folder that cannot take it changes nothing in the cluster.
func (n NewKey) Install(publish func() error) error {
	role := IdentityOf(n.file.cert).Role
	path := n.admin.KeyPath(role)
	if role == RoleReadOnly {
		if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := replaceKeeping(filepath.Join(filepath.Dir(path), ClusterFile), 0o644, renderCluster(n.admin.Cluster), nil); err != nil {
			return err
		}
	}
	text, err := n.Text()
	if err != nil {
		return err
	}
	return replaceKeeping(path, 0o600, text, publish)
}

// replaceKeeping replaces a file, unless before fails, and keeps its permissions and its owners.
// Otherwise a rotation by root would lock the clients' account out.
func replaceKeeping(path string, mode fs.FileMode, text []byte, before func() error) error {
	old, err := os.Stat(path)
	if err == nil {
		mode = old.Mode()
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return durable.ReplaceMode(path, mode, func(w io.Writer) error {
		if old != nil {
			if err := durable.ChownLike(path+durable.TempSuffix, old); err != nil {
				return err
			}
		}
		if _, err := w.Write(text); err != nil || before == nil {
			return err
		}
		return before()
	})
}

// Renew replaces a running replica's replica.key with text, if its keyring accepts that.
func (r *Replica) Renew(dir string, text []byte) error {
	k, err := parseKeyFile(text)
	if err != nil {
		return err
	}
	creds := r.Cluster.TLS
	if k.cluster != r.Cluster.ID || IdentityOf(k.cert) != creds.Identity() || !creds.authority.Equal(holderOf(k.authority.cert)) {
		return fmt.Errorf("it is not a key of %s of this cluster", creds.Identity())
	}
	if err := creds.Accepts(k.cert); err != nil {
		return err
	}
	if err := replaceKeeping(filepath.Join(dir, ReplicaKeyFile), 0o600, text, nil); err != nil {
		return err
	}
	creds.cert.Store(k.certificate())
	return nil
}
