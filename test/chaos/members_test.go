package chaos_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// place gives the next id a free host, and returns the new member as the commands spell it.
// A host is used again, so late datagrams for a removed replica reach its successor.
func (c *cluster) place() (id int, member string) {
	host := clientHost + 1
	for slices.Contains(slices.Collect(maps.Values(c.hosts)), host) {
		host++
	}
	c.highest++
	c.hosts[c.highest] = host
	return c.highest, fmt.Sprintf("%d=%v:%d,control=%v:%[3]d", c.highest, testnet.DataIP(host), port, testnet.ControlIP(host))
}

// join begins a "member add" or "member replace", and leaves the cluster to finish it.
func (c *cluster) join(command ...string) {
	id, member := c.place()
	c.Must(slices.Concat([]string{"member"}, command, []string{member, "--no-wait", "--durability", c.durability})...)
	c.Start(id)
}

// waitMembers waits until the members are the replicas that have a host, and all vote.
func (c *cluster) waitMembers() {
	want := slices.Sorted(maps.Keys(c.hosts))
	rig.Eventually(c.t, fmt.Sprint("the voters to be ", want), func() bool {
		result := c.Run("member", "list", "--json")
		if result.Code == 3 { // all are still starting
			return false
		}
		var members wire.Members
		must(c.t, json.Unmarshal([]byte(result.Want(c.t, 0)), &members))
		return len(members.List) == len(want) && !slices.ContainsFunc(want, func(id int) bool { return !members.Votes(uint16(id)) })
	})
}

// discard waits until a replica is no member, and only then stops it and deletes its files.
func (c *cluster) discard(id int) {
	delete(c.hosts, id)
	c.waitMembers()
	c.Kill(id)
	if c.durability == "memory" {
		c.remove(id, "nvm")
	}
	must(c.t, os.RemoveAll(c.ReplicaDir(id)))
}

func (c *cluster) replace(victim int) (finish func()) {
	c.join("replace", strconv.Itoa(victim))
	return func() { c.discard(victim) }
}

func (c *cluster) addThenRemove(victim int) (finish func()) {
	c.join("add")
	return func() {
		c.waitMembers()
		c.Must("member", "remove", strconv.Itoa(victim))
		c.discard(victim)
	}
}
