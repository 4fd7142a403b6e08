package redis_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func TestWhereRedisDiffers(t *testing.T) {
	cluster := start(t, 1)
	big := strings.Repeat("v", 4<<20)

	t.Run("nothing is ignored", func(t *testing.T) {
		c := dial(t, addr(cluster, 1))
		for command, complaint := range map[string]string{
			"SET k v EX 1": "expiry", "SET k v NX PX 1": "expiry", "SET k v EXAT 1": "expiry", "SET k v PXAT 1": "expiry",
			"SET k v KEEPTTL": "expiry", "SETEX k 1 v": "expiry", "TTL k": "expiry", "WATCH k": "unknown command",
			"LPUSH k v": "unknown command", "CONFIG SET save 1": "only CONFIG GET",
			"SELECT 1": "out of range", "SET " + strings.Repeat("k", 16<<10+1) + " v": "limit of 16 KiB",
			"SET k " + big + "v": "limit of 4 MiB", "MSET k " + big + " l " + big: "limit of 8 MiB",
			"MSET k " + big + " l " + strings.Repeat(big, 3): "limit of 16 MiB",
		} {
			words := strings.Fields(command)
			c.want(complaint, words...)
			c.want("+OK", "MULTI")
			c.want("+QUEUED", "SET", "k", "v")
			c.want(complaint, words...)
			c.want("-EXECABORT", "EXEC")
			c.want(":0", "EXISTS", "k", "l")
		}
		c.want("unknown subcommand", "CLIENT", "TRACKING", "on")
		c.want("invalid cursor", "SCAN", "12345")

		c.want("+OK", "MULTI")
		c.want("not allowed inside", "SCAN", "0")
		c.want("-EXECABORT", "EXEC")
		c.want("+OK", "MULTI")
		for _, key := range []string{"k", "l", "m"} {
			c.want("+QUEUED", "SET", key, big)
		}
		c.want("limit of 8 MiB", "EXEC")
		c.want(":0", "EXISTS", "k", "l", "m")
	})

	t.Run("results larger than one answer", func(t *testing.T) {
		c := dial(t, addr(cluster, 1))
		c.want("+OK", "SET", "big", big)
		get := encode("GET", "big")
		// The SET must not overtake the GETs whose values did not fit.
		c.send(strings.Repeat(get, 4) + encode("SET", "big", "small") + get + encode("SET", "big", big))
		for i, want := range slices.Concat(slices.Repeat([]string{bulk(big)}, 4), []string{"+OK\r\n", bulk("small"), "+OK\r\n"}) {
			if got := c.reply(); got != want {
				t.Fatalf("reply %d is %.50q, want %.50q", i, got, want)
			}
		}
		c.send(strings.Repeat(get, 3))
		for range 3 {
			if got := c.reply(); got != bulk(big) {
				t.Fatalf("got %.50q", got)
			}
		}
		c.want(":3", "EXISTS", "big", "big", "big")
		c.want("limit of 10 MiB", "MGET", "big", "big", "big")
	})

	t.Run("a transaction whose results do not fit writes nothing", func(t *testing.T) {
		c := dial(t, addr(cluster, 1))
		c.want("+OK", "MSET", "large", big, "doomed", "text")
		exec := func(gets int) string {
			c.want("+OK", "MULTI")
			commands := slices.Concat([]string{"PING", "SET first 1", "INCR doomed", "DEL doomed", "SET large 1 NX"},
				slices.Repeat([]string{"GET large"}, gets), []string{"INCR first", "SET last 1"})
			for _, command := range commands {
				c.want("+QUEUED", strings.Fields(command)...)
			}
			return c.do("EXEC")
		}
		if got := exec(3); got != "-ERR the results are over the limit of 10 MiB\r\n" {
			t.Fatalf("EXEC gave %.100q", got)
		}
		c.want("*3\r\n$-1\r\n"+bulk("text")+"$-1\r\n", "MGET", "first", "doomed", "last")
		if got := exec(2); !strings.HasSuffix(got, ":1\r\n$-1\r\n"+bulk(big)+bulk(big)+":2\r\n+OK\r\n") {
			t.Fatalf("within the limit, EXEC gave %.100q", got)
		}
		c.want("*3\r\n"+bulk("2")+"$-1\r\n"+bulk("1"), "MGET", "first", "doomed", "last")
	})

	t.Run("a client that reads only after sending", func(t *testing.T) {
		c, word := dial(t, addr(cluster, 1)), strings.Repeat("e", 32<<10)
		c.send(strings.Repeat(encode("ECHO", word), 1000))
		for range 1000 {
			if got := c.reply(); got != bulk(word) {
				t.Fatalf("got %.50q", got)
			}
		}
	})

	t.Run("pipelines are batched and reads skip the log", func(t *testing.T) {
		entries := func() (n int) {
			var s struct {
				Replicas []struct{ Logs []struct{ Last int } }
			}
			check(t, json.Unmarshal([]byte(cluster.Must("status", "--json")), &s))
			for _, log := range s.Replicas[0].Logs {
				n += log.Last
			}
			return n
		}
		c := dial(t, addr(cluster, 1))
		before := entries()
		c.send(strings.Repeat(encode("INCR", "n")+encode("GET", "n"), 500))
		for range 1000 {
			c.reply()
		}
		for range 200 {
			c.want(bulk("500"), "GET", "n")
		}
		if made := entries() - before; made == 0 || made >= 200 {
			t.Fatalf("500 pipelined writes and 700 reads made %d entries", made)
		}
	})
}

func TestUnknownOutcome(t *testing.T) {
	cluster := start(t, 3, "--resp-timeout", "1s")
	// Only a write that a leader may have taken is unknown, so try again if leadership moves meanwhile.
	var follower int
	rig.Eventually(t, "a write to a silent leader to be unknown", func() bool {
		follower = cluster.Followers(cluster.WaitLeader())[0]
		c := dial(t, addr(cluster, follower))
		if c.do("SET", "k", "1") != "+OK\r\n" {
			return false
		}
		for _, id := range cluster.Followers(follower) {
			cluster.Pause(id)
			defer cluster.Resume(id)
		}
		return strings.HasPrefix(c.do("SET", "k", "2"), "-ERR outcome unknown")
	})

	c := dial(t, addr(cluster, follower))
	cluster.Kill(cluster.Followers(follower)...)
	if got := c.do("GET", "k"); !strings.Contains(got, "unavailable") || strings.Contains(got, "outcome") {
		t.Fatalf("a read without a quorum gave %q", got)
	}
	c.want("+PONG", "PING")
	cluster.Stop(follower)
	if got := c.rest(); got != "" {
		t.Fatalf("after the replica stopped: %q", got)
	}
}
