package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/bytesize"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// clusterFile is cluster.toml, and the start of replica.toml.
type clusterFile struct {
	Version        int           `toml:"version"`
	Cluster        string        `toml:"cluster"`
	Logs           int           `toml:"logs"`
	MTU            int           `toml:"mtu"`
	MembersVersion uint32        `toml:"members_version"`
	HighestID      uint16        `toml:"highest_id"`
	Members        []memberTable `toml:"member"`
}

type memberTable struct {
	ID       uint16 `toml:"id"`
	Address  string `toml:"address"`
	Control  string `toml:"control"`
	Learner  bool   `toml:"learner"`
	Role     string `toml:"role"`
	Replaces uint16 `toml:"replaces"`
	Host     uint16 `toml:"host"`
}

type replicaFile struct {
	clusterFile
	ID         uint16     `toml:"id"`
	Durability string     `toml:"durability"`
	Joined     bool       `toml:"joined"`
	HostOnly   bool       `toml:"host_only"`
	Tuning     tuningFile `toml:"tuning"`
}

type tuningFile struct {
	NVM             string `toml:"nvm"`
	Arena           string `toml:"arena"`
	Flashlog        string `toml:"flashlog"`
	RocksDBMemory   string `toml:"rocksdb_memory"`
	ElectionTimeout string `toml:"election_timeout"`
	Lanes           int    `toml:"lanes"`
	ScrubRate       string `toml:"scrub_rate"`
	MoveRate        string `toml:"move_rate"`
	Repair          bool   `toml:"repair"`
}

func tuningTable(t Tuning) tuningFile {
	return tuningFile{
		NVM:             t.NVM,
		Arena:           FormatSize(t.ArenaBytes),
		Flashlog:        FormatSize(t.FlashlogBytes),
		RocksDBMemory:   FormatSize(t.RocksDBBytes),
		ElectionTimeout: t.ElectionTimeout.String(),
		Lanes:           t.Lanes,
		ScrubRate:       FormatSize(t.ScrubRate),
		MoveRate:        FormatSize(t.MoveRate),
		Repair:          t.Repair,
	}
}

func (f *clusterFile) cluster(doc document) (Cluster, error) {
	id, err := strconv.ParseUint(f.Cluster, 16, 64)
	if err != nil || id == 0 {
		return Cluster{}, doc.blame("cluster", fmt.Errorf("cluster is %q, but must be the 16 hexadecimal digits that init wrote", f.Cluster))
	}
	if err := checkLogs(f.Logs); err != nil {
		return Cluster{}, doc.blame("logs", err)
	}
	if err := checkMTU(f.MTU); err != nil {
		return Cluster{}, doc.blame("mtu", err)
	}
	if len(f.Members) == 0 {
		return Cluster{}, doc.blame("member", errors.New("no [[member]] is listed"))
	}
	members := wire.Members{Version: max(f.MembersVersion, 1), Highest: f.HighestID}
	for i, table := range f.Members {
		key := "member." + strconv.Itoa(i)
		m := wire.Member{ID: table.ID, Learner: table.Learner, Replaces: table.Replaces, Host: table.Host}
		var e address.Entry
		if e.Data, err = address.Parse(table.Address); err != nil {
			return Cluster{}, doc.blame(key+".address", err)
		}
		if e.Control, err = address.Parse(cmp.Or(table.Control, table.Address)); err != nil {
			return Cluster{}, doc.blame(key+".control", err)
		}
		if err := m.Role.UnmarshalText([]byte(cmp.Or(table.Role, wire.Voter.String()))); err != nil {
			return Cluster{}, doc.blame(key+".role", err)
		}
		m.Learner = m.Learner || m.Role == wire.Reader
		m = e.Place(m, nil)
		if err := CheckNewMember(members.List, m, f.Logs); err != nil {
			return Cluster{}, doc.blame(key, err)
		}
		members.List, members.Highest = append(members.List, m), max(members.Highest, m.ID)
	}
	slices.SortFunc(members.List, byID)
	return Cluster{ID: id, Logs: f.Logs, MTU: f.MTU, Members: members}, nil
}

func (f *replicaFile) replica(doc document) (r Replica, err error) {
	r.ID, r.Joined, r.HostOnly = f.ID, f.Joined, f.HostOnly
	if r.Cluster, err = f.cluster(doc); err != nil {
		return Replica{}, err
	}
	if _, ok := r.Cluster.Members.OnHost(f.ID); !ok {
		return Replica{}, doc.blame("id", fmt.Errorf("id is %d, but no [[member]] has that id", f.ID))
	}
	if r.Durability, err = ParseDurability(f.Durability); err != nil {
		return Replica{}, doc.blame("durability", err)
	}
	if r.Tuning, err = f.Tuning.tuning(doc); err != nil {
		return Replica{}, err
	}
	return r, nil
}

func (f *tuningFile) tuning(doc document) (t Tuning, err error) {
	t = Tuning{NVM: f.NVM, Lanes: f.Lanes, Repair: f.Repair}
	for _, size := range []struct {
		key, text   string
		into        *int64
		least, most int64
	}{
		{"arena", f.Arena, &t.ArenaBytes, 8 << 20, 2 << 30},
		{"flashlog", f.Flashlog, &t.FlashlogBytes, 1 << 20, 1 << 40},
		{"rocksdb_memory", f.RocksDBMemory, &t.RocksDBBytes, 8 << 20, 1 << 40},
		{"scrub_rate", f.ScrubRate, &t.ScrubRate, 0, 1 << 40},
		{"move_rate", f.MoveRate, &t.MoveRate, 0, 1 << 40},
	} {
		n, err := ParseSize(size.text)
		if err == nil && (n < size.least || n > size.most) {
			err = fmt.Errorf("%s is not from %s to %s", size.text, FormatSize(size.least), FormatSize(size.most))
		}
		if err != nil {
			return t, doc.blame("tuning."+size.key, fmt.Errorf("%s: %w", size.key, err))
		}
		*size.into = n
	}
	if t.ElectionTimeout, err = time.ParseDuration(f.ElectionTimeout); err != nil {
		err = fmt.Errorf("election_timeout is %q, but must be a duration such as \"500ms\"", f.ElectionTimeout)
	} else {
		err = CheckElectionTimeout(t.ElectionTimeout)
	}
	if err != nil {
		return t, doc.blame("tuning.election_timeout", err)
	}
	if err := CheckLanes(t.Lanes); err != nil {
		return t, doc.blame("tuning.lanes", err)
	}
	if t.NVM != "" && !filepath.IsAbs(t.NVM) {
		return t, doc.blame("tuning.nvm", fmt.Errorf("nvm is %q, but must be an absolute path", t.NVM))
	}
	return t, nil
}

// CheckElectionTimeout refuses a timeout that no cluster could work with.
func CheckElectionTimeout(d time.Duration) error {
	if d < 10*time.Millisecond || d > time.Minute {
		return fmt.Errorf("the election timeout is %v, but must be from 10ms to 1m", d)
	}
	return nil
}

// CheckLanes refuses an impossible number of lanes.
func CheckLanes(lanes int) error {
	if lanes < 0 || lanes > wire.MaxLogs {
		return fmt.Errorf("lanes is %d, but must be from 1 to %d, or 0 to suit the cores", lanes, wire.MaxLogs)
	}
	return nil
}

func checkLogs(logs int) error {
	if logs < 1 || logs > wire.MaxLogs {
		return fmt.Errorf("logs is %d, but must be from 1 to %d", logs, wire.MaxLogs)
	}
	return nil
}

func checkMTU(mtu int) error {
	if mtu < wire.MinMTU || mtu > wire.MaxMTU {
		return fmt.Errorf("mtu is %d, but must be from %d to %d", mtu, wire.MinMTU, wire.MaxMTU)
	}
	return nil
}

// ParseSize reads a size such as "64MiB".
func ParseSize(s string) (int64, error) { return bytesize.Parse(s) }

// FormatSize spells a size exactly, as ParseSize reads it.
func FormatSize(n int64) string { return bytesize.Format(n) }
