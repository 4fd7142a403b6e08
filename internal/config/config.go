// Package config reads and writes a cluster's configuration and key files.
//
//	cluster.toml  client.key    for clients
//	admin.key                   for membership, backup and restore
//	1/replica.toml  1/replica.key  for replica 1
//	keyring  1/keyring          once the keys have changed, or encryption is on
//
// It keeps no state. No key may ever reach a log or an error, so the types that hold one do not print it.
package config

import (
	"fmt"
	"path/filepath"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The names of the files.
const (
	ClusterFile    = "cluster.toml"
	ClientKeyFile  = "client.key"
	AdminKeyFile   = "admin.key"
	ReplicaFile    = "replica.toml"
	ReplicaKeyFile = "replica.key"
)

// Defaults of a new cluster.
const (
	DefaultLogs = 4
	DefaultMTU  = 1500
)

// Cluster is what a client needs to reach a cluster.
type Cluster struct {
	ID        uint64
	Logs, MTU int
	// Members is the membership when the file was written. Replicas know the current one.
	Members   wire.Members
	ClientKey wire.Key
	// NextKey, if set, returns the ClientKey as it is now, after any rotation.
	NextKey func() wire.Key
	// TLS has the role of the key file that was loaded.
	TLS Credentials
	// Book is set within a running host, whose own clients go by its addresses.
	Book *address.Book
}

// Replica is what one replica needs to serve.
type Replica struct {
	Cluster    Cluster
	ID         uint16
	Durability Durability
	ReplicaKey wire.Key
	// Joined is set if the replica was added to a running cluster, not made by init.
	Joined bool
	// HostOnly is set if the folder was made with no replica, for the map to fill. Cluster.Members then
	// lists some hosts, its own among them.
	HostOnly bool
	Tuning
}

// Self returns the replica's own addresses.
func (r *Replica) Self() wire.Member {
	m, _ := r.Cluster.Members.OnHost(r.ID) // LoadReplica checked that it is there
	m.ID, m.Host = r.ID, 0
	return m
}

// Sharing counts the members on the replica's machine, itself included. Members
// with one control address share one.
func (r *Replica) Sharing() (replicas int) {
	self := r.Self()
	for _, m := range r.Cluster.Members.List {
		ours, theirs := self.Control.Addr(), m.Control.Addr()
		if theirs == ours && (!ours.IsUnspecified() || m.ControlName == self.ControlName) || theirs.IsLoopback() && ours.IsLoopback() {
			replicas++
		}
	}
	return replicas
}

// Tuning is what an operator may change between runs.
type Tuning struct {
	// NVM is the absolute path of the arena's file, or empty to let the replica choose.
	NVM        string
	ArenaBytes int64
	// FlashlogBytes is the size above which RocksDB is flushed and the flashlog trimmed.
	FlashlogBytes int64
	// RocksDBBytes is RocksDB's budget for memtables and block cache.
	RocksDBBytes    int64
	ElectionTimeout time.Duration
	// Lanes is 0 to let the replica choose.
	Lanes int
	// ScrubRate is the bytes per second of the background scrub; 0 turns it off.
	ScrubRate int64
	Repair    bool
	// MoveRate is the bytes per second at which the host copies the shards that move to it; 0 is no limit.
	MoveRate int64
}

// DefaultTuning returns the values that apply where replica.toml is silent.
func DefaultTuning() Tuning {
	return Tuning{
		ArenaBytes:      64 << 20,
		FlashlogBytes:   256 << 20,
		RocksDBBytes:    256 << 20,
		ElectionTimeout: 500 * time.Millisecond,
		ScrubRate:       4 << 20,
		MoveRate:        128 << 20,
		Repair:          true,
	}
}

// Durability says when an entry counts as durable.
type Durability string

// The durability modes. Auto picks Pmem or Disk, and never Memory.
const (
	Auto   Durability = "auto"
	Pmem   Durability = "pmem"
	Disk   Durability = "disk"
	Memory Durability = "memory"
)

// ParseDurability checks the name of a mode.
func ParseDurability(s string) (Durability, error) {
	switch d := Durability(s); d {
	case Auto, Pmem, Disk, Memory:
		return d, nil
	}
	return "", fmt.Errorf("durability is %q, but must be auto, pmem, disk or memory", s)
}

// FormatID spells a cluster's id as files and messages do.
func FormatID(id uint64) string { return fmt.Sprintf("%016x", id) }

// Admin can make the folders of new replicas. Its Cluster.TLS has the admin role.
type Admin struct {
	Cluster Cluster
	// A pointer, so that printing an Admin shows no key.
	secrets *keyFile
	dir     string
}

// LoadCluster reads a cluster.toml, or that of a folder, and the client.key beside it.
func LoadCluster(path string) (Cluster, error) {
	c, keys, err := loadCluster(path, ClientKeyFile, RoleClient)
	if err == nil {
		c.NextKey = followKeyFile(filepath.Join(filepath.Dir(ClusterPath(path)), ClientKeyFile), &keys)
	}
	return c, err
}

// LoadAdmin reads a cluster.toml, or that of a folder, and the admin.key beside it.
func LoadAdmin(path string) (Admin, error) {
	c, keys, err := loadCluster(path, AdminKeyFile, RoleAdmin)
	return Admin{Cluster: c, secrets: &keys, dir: filepath.Dir(ClusterPath(path))}, err
}

func loadCluster(path, keyName string, role Role) (Cluster, keyFile, error) {
	path = ClusterPath(path)
	var file clusterFile
	doc, err := decodeFile(path, &file)
	if err != nil {
		return Cluster{}, keyFile{}, err
	}
	c, err := file.cluster(doc)
	if err != nil {
		return Cluster{}, keyFile{}, err
	}
	keys, err := readKeyFile(filepath.Join(filepath.Dir(path), keyName), c.ID, Identity{Role: role})
	if err == nil && role == RoleAdmin {
		err = keys.loadKeyring(filepath.Dir(path))
	}
	if err != nil {
		return Cluster{}, keyFile{}, err
	}
	c.ClientKey, c.TLS = keys.client, keys.credentials()
	return c, keys, nil
}

// LoadReplica reads the replica.toml and replica.key of a replica's folder.
func LoadReplica(dir string) (Replica, error) {
	file := replicaFile{Durability: string(Auto), Tuning: tuningTable(DefaultTuning())}
	doc, err := decodeFile(filepath.Join(dir, ReplicaFile), &file)
	if err != nil {
		return Replica{}, err
	}
	r, err := file.replica(doc)
	if err != nil {
		return Replica{}, err
	}
	keys, err := readKeyFile(filepath.Join(dir, ReplicaKeyFile), r.Cluster.ID, Identity{Role: RoleReplica, Replica: r.ID})
	if err == nil {
		err = keys.loadKeyring(dir)
	}
	if err != nil {
		return Replica{}, err
	}
	r.Cluster.ClientKey, r.Cluster.TLS, r.ReplicaKey = keys.client, keys.credentials(), keys.replica
	return r, nil
}
