package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Spec describes a new cluster.
type Spec struct {
	Logs, MTU  int
	Durability Durability
	Members    []wire.Member
	// Encrypt makes the cluster encrypt its datagrams from the start.
	Encrypt bool
}

// Check reports what is wrong with the Spec.
func (s Spec) Check() error {
	_, err := ParseDurability(string(s.Durability))
	if err := errors.Join(checkLogs(s.Logs), checkMTU(s.MTU), err); err != nil {
		return err
	}
	if len(s.Members) == 0 {
		return errors.New("a cluster needs at least one member")
	}
	for i, m := range s.Members {
		if err := CheckNewMember(s.Members[:i], m, s.Logs); err != nil {
			return err
		}
	}
	if err := (wire.Members{List: s.Members}).CheckRoles(); err != nil {
		return err
	}
	return CheckAddresses(address.OfAll(s.Members), s.Logs, nil)
}

// ReplicaDir returns where a replica's folder is put in a cluster's.
func ReplicaDir(dir string, id uint16) string { return filepath.Join(dir, strconv.Itoa(int(id))) }

// CheckVacant fails with fs.ErrExist if Create would have to overwrite something.
func CheckVacant(dir string, spec Spec) error {
	paths := []string{filepath.Join(dir, ClusterFile), filepath.Join(dir, ClientKeyFile), filepath.Join(dir, AdminKeyFile), filepath.Join(dir, ReplicaFile), filepath.Join(dir, KeyringFile)}
	for _, m := range spec.Members {
		paths = append(paths, ReplicaDir(dir, m.ID))
	}
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s: %w; a cluster is never overwritten, so choose another folder", path, fs.ErrExist)
		}
	}
	return nil
}

// Create writes a new cluster with new keys into dir, and calls format, unless
// it is nil, on each replica's folder. It overwrites nothing, and on failure
// removes what it made. cluster.toml comes last, so it marks a whole cluster.
func Create(dir string, spec Spec, format func(replicaDir string) error) (_ Admin, err error) {
	if err := spec.Check(); err != nil {
		return Admin{}, err
	}
	if err := CheckVacant(dir, spec); err != nil {
		return Admin{}, err
	}
	list := slices.SortedFunc(slices.Values(spec.Members), byID)
	a := Admin{secrets: new(keyFile), dir: dir, Cluster: Cluster{
		ID: wire.Random(), Logs: spec.Logs, MTU: spec.MTU,
		Members: wire.Members{Version: 1, Highest: list[len(list)-1].ID, List: list},
	}}
	a.Cluster.ClientKey, a.secrets.replica = NewSecret(), NewSecret()
	if a.secrets.authority, err = newAuthority(a.Cluster.ID); err != nil {
		return Admin{}, err
	}
	if err := durable.MkdirAll(dir, 0o755); err != nil {
		return Admin{}, err
	}

	var made []string
	defer func() {
		if err != nil {
			for _, path := range made {
				err = errors.Join(err, os.RemoveAll(path))
			}
		}
	}()
	for _, key := range []struct {
		name string
		role Role
	}{{AdminKeyFile, RoleAdmin}, {ClientKeyFile, RoleClient}} {
		path := filepath.Join(dir, key.name)
		k, err := a.writeKeyFile(path, Identity{Role: key.role})
		if err != nil {
			return Admin{}, err
		}
		if made = append(made, path); key.role == RoleAdmin {
			a.secrets = &k
		}
	}
	if spec.Encrypt {
		made = append(made, filepath.Join(dir, KeyringFile))
		if err := a.startEncrypted(); err != nil {
			return Admin{}, err
		}
	}
	for _, m := range list {
		path := ReplicaDir(dir, m.ID)
		if err := a.writeReplica(path, Replica{Cluster: a.Cluster, ID: m.ID, Durability: spec.Durability}, format); err != nil {
			return Admin{}, err
		}
		made = append(made, path)
	}
	if err := durable.Create(filepath.Join(dir, ClusterFile), renderCluster(a.Cluster), 0o644); err != nil {
		return Admin{}, err
	}
	return LoadAdmin(dir)
}

// CreateJoiner writes the folder of a replica that is to join the running
// cluster. members is the membership with the newcomer in it as a learner.
func (a *Admin) CreateJoiner(dir string, id uint16, members wire.Members, durability Durability, format func(replicaDir string) error) error {
	r := Replica{Cluster: a.Cluster, ID: id, Durability: durability, Joined: true}
	r.Cluster.Members = members
	if err := durable.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755); err != nil {
		return err
	}
	return a.writeReplica(dir, r, format)
}

// CreateHost writes the folder of a host that is to join the running cluster with no replica. seeds is
// shard 0's membership, whose hosts it can ask for the map.
func (a *Admin) CreateHost(dir string, self wire.Member, seeds wire.Members, durability Durability) error {
	hosts := []wire.Member{self.In(self.Role)}
	for _, m := range seeds.List {
		if m.ID, m.Host, m.Replaces = m.HostID(), 0, 0; CheckNewMember(hosts, m, a.Cluster.Logs) == nil {
			hosts = append(hosts, m)
		}
	}
	slices.SortFunc(hosts, byID)
	r := Replica{Cluster: a.Cluster, ID: self.ID, Durability: durability, HostOnly: true}
	r.Cluster.Members = wire.Members{Version: 1, Highest: hosts[len(hosts)-1].ID, List: hosts}
	if err := durable.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755); err != nil {
		return err
	}
	return a.writeReplica(dir, r, nil)
}

func (a *Admin) writeReplica(dir string, r Replica, format func(string) error) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	_, err := a.writeKeyFile(filepath.Join(dir, ReplicaKeyFile), Identity{Role: RoleReplica, Replica: r.ID})
	if err == nil && a.Keyring() != nil {
		err = SaveKeyring(dir, a.Keyring())
	}
	if err == nil {
		err = durable.Create(filepath.Join(dir, ReplicaFile), renderReplica(r), 0o644)
	}
	if err == nil && format != nil {
		err = format(dir)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return durable.SyncDir(filepath.Dir(filepath.Clean(dir)))
}

func (a *Admin) writeKeyFile(path string, id Identity) (keyFile, error) {
	k, err := a.issue(id)
	if err != nil {
		return k, err
	}
	text, err := k.encode()
	if err != nil {
		return k, err
	}
	return k, durable.Create(path, text, 0o600)
}

// SaveCluster replaces a cluster.toml in one step, to record a new membership.
func SaveCluster(path string, c Cluster) error {
	path = ClusterPath(path)
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if err := durable.WriteFile(path, renderCluster(c)); err != nil {
		return err
	}
	return os.Chmod(path, info.Mode().Perm())
}
