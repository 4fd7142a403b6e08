// Package cache_test runs `eyewall cache` in front of clusters of real processes.
package cache_test

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const missing = "(missing)"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startCluster(t *testing.T, replicas int) (c *rig.Cluster) {
	c = rig.Init(t, rig.Options{Replicas: replicas, Durability: "memory", ServeArgs: func(id int) []string {
		return []string{"--http", c.SpareAddr(id, 0)}
	}})
	c.StartAll()
	return c
}

func deleteRange(t *testing.T, c *rig.Cluster, from, to string) {
	t.Helper()
	db, err := client.Open(t.Context(), client.Config{ClusterFile: c.File, Timeout: rig.Patience})
	check(t, err)
	check(t, errors.Join(db.DeleteRange(t.Context(), []byte(from), []byte(to)), db.Close()))
}

// cache is a process, and a connection to it.
type cache struct {
	*rig.Process
	*redis.Client
	t    *testing.T
	http string
}

func startCache(t *testing.T, c *rig.Cluster, flags ...string) *cache {
	t.Helper()
	addr, h := c.SpareAddr(1, 1), &cache{t: t, http: c.SpareAddr(1, 2)}
	h.Process = rig.Spawn(t, c.Command(append([]string{"cache", "--resp", addr, "--http", h.http, "--timeout", rig.Patience.String()}, flags...)...))
	h.awaitLog("serving HTTP")
	h.Client = redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: rig.Patience, DialTimeout: rig.Patience, MaxRetries: -1})
	t.Cleanup(func() { _ = h.Close() })
	return h
}

func (h *cache) awaitLog(text string) {
	h.t.Helper()
	rig.Eventually(h.t, "the cache to say "+text, func() bool {
		exited := h.Exited()
		_, log := h.Output()
		if exited {
			h.t.Fatalf("the cache has ended:\n%s", log)
		}
		return strings.Contains(log, text)
	})
}

func (h *cache) info(field string) int {
	h.t.Helper()
	text, err := h.Info(h.t.Context()).Result()
	check(h.t, err)
	return numberAfter(h.t, text, field+":")
}

func numberAfter(t *testing.T, text, name string) int {
	t.Helper()
	found := regexp.MustCompile(`(?m)^` + name + `(\S+)`).FindStringSubmatch(text)
	if found == nil {
		t.Fatalf("there is no %s in:\n%s", name, text)
	}
	n, err := strconv.ParseFloat(found[1], 64)
	check(t, err)
	return int(n)
}

func (h *cache) expect(key, want string) {
	h.t.Helper()
	got, err := h.Get(h.t.Context(), key).Result()
	if errors.Is(err, redis.Nil) {
		got, err = missing, nil
	}
	if check(h.t, err); got != want {
		h.t.Fatalf("%s is %.40q, want %.40q", key, got, want)
	}
}

// hold requires a value of every read, and reads until one is a hit.
func (h *cache) hold(key, want string) {
	h.t.Helper()
	rig.Eventually(h.t, "a hit on "+key, func() bool {
		hits := h.info("keyspace_hits")
		h.expect(key, want)
		return h.info("keyspace_hits") > hits
	})
}

func fetch(t *testing.T, addr, path string) (code int, body string) {
	t.Helper()
	response, err := http.Get("http://" + addr + path)
	check(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check(t, err)
	return response.StatusCode, string(text)
}

// caches is the part of `status --json` that is about them.
type caches struct {
	Holders   int `json:"holders"`
	Delayed   int `json:"delayed_writes"`
	Outwaited int `json:"outwaited_writes"`
}

func cachesOf(t *testing.T, c *rig.Cluster) caches {
	t.Helper()
	var status struct {
		Caches caches `json:"caches"`
	}
	check(t, json.Unmarshal([]byte(c.Must("status", "--json")), &status))
	return status.Caches
}
