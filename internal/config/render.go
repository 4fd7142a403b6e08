package config

import (
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func renderCluster(c Cluster) []byte {
	text := []byte("# How to reach an Eyewall cluster. Clients need this file and client.key beside it.\n")
	// Clients hear of roles from the replicas, and one of the first release would refuse the key.
	members := c.Members
	members.List = slices.Clone(members.List)
	for i := range members.List {
		members.List[i].Role = wire.Voter
	}
	return appendMembers(appendCluster(text, c), members)
}

func renderReplica(r Replica) []byte {
	text := appendCluster([]byte("# One replica of an Eyewall cluster. Change only durability and [tuning].\n"), r.Cluster)
	text = fmt.Appendf(text, "id = %d\n", r.ID)
	if r.Joined {
		text = append(text, "joined = true\n"...)
	}
	if r.HostOnly {
		text = append(text, "host_only = true\n"...)
	}
	t := tuningTable(DefaultTuning())
	text = fmt.Appendf(text, `
durability = %q

# The values shown are the defaults. They are read when the replica starts.
[tuning]
# nvm = "/mnt/pmem/eyewall"  # an example: by default the replica chooses
# arena = %q
# flashlog = %q
# rocksdb_memory = %q
# election_timeout = %q
# lanes = %d
# scrub_rate = %q
# move_rate = %q
# repair = %t
`, r.Durability, t.Arena, t.Flashlog, t.RocksDBMemory, t.ElectionTimeout, t.Lanes, t.ScrubRate, t.MoveRate, t.Repair)
	return appendMembers(text, r.Cluster.Members)
}

func appendCluster(text []byte, c Cluster) []byte {
	return fmt.Appendf(text, "version = %d\ncluster = %q\nlogs = %d\nmtu = %d\nmembers_version = %d\nhighest_id = %d\n",
		formatVersion, FormatID(c.ID), c.Logs, c.MTU, c.Members.Version, c.Members.Highest)
}

func appendMembers(text []byte, members wire.Members) []byte {
	for _, m := range members.List {
		text = fmt.Appendf(text, "\n[[member]]\nid = %d\naddress = %q\n", m.ID, m.Address())
		if m.ControlAddress() != m.Address() {
			text = fmt.Appendf(text, "control = %q\n", m.ControlAddress())
		}
		if m.Host != 0 {
			text = fmt.Appendf(text, "host = %d\n", m.Host)
		}
		if m.Learner {
			text = append(text, "learner = true\n"...)
		}
		if m.Role != wire.Voter {
			text = fmt.Appendf(text, "role = %q\n", m.Role)
		}
		if m.Replaces != 0 {
			text = fmt.Appendf(text, "replaces = %d\n", m.Replaces)
		}
	}
	return text
}
