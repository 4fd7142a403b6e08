package chaos_test

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/testkit/bitrot"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// failWrites has the kernel refuse the replicas' writes beyond the first few pages of
// any file. A write that crosses that limit is cut short, as on a disk that fills.
func (c *cluster) failWrites(ids ...int) (heal func()) {
	if c.alone {
		c.waitWhole()
	}
	// A replica that meets a failed write while it starts exits, as it should.
	ids = slices.DeleteFunc(ids, func(id int) bool {
		log := c.Log(id)
		return strings.LastIndex(log, "msg=started") < strings.LastIndex(log, "--- started")
	})
	limit := func(size uint64) {
		for _, id := range ids {
			if !c.Running(id) {
				continue
			}
			err := unix.Prlimit(c.Process(id).Pid(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil)
			if !errors.Is(err, unix.ESRCH) { // a replica that is removed exits by itself
				must(c.t, err)
			}
		}
	}
	complaints := func() (n int) {
		for _, id := range ids {
			n += strings.Count(strings.ToLower(c.Log(id)), "file too large")
		}
		return n
	}
	before := complaints()
	limit(rand.Uint64N(4) * 4096)
	return func() {
		// Alone, it has nothing to keep a replica from writing.
		if c.alone {
			rig.Eventually(c.t, "a replica to name the failed write", func() bool {
				c.checkRunning()
				return complaints() > before
			})
		}
		limit(unix.RLIM_INFINITY)
	}
}

// remove deletes a part of a replica's folder, which may be a link.
func (c *cluster) remove(id int, part string) {
	path, err := filepath.EvalSymlinks(filepath.Join(c.ReplicaDir(id), part))
	must(c.t, err)
	must(c.t, os.RemoveAll(path))
}

func (c *cluster) loseFiles(victim int) (finish func()) {
	parts := []string{"meta", "flashlog", "rocksdb"}
	if c.durability == "memory" {
		parts = append(parts, "nvm")
	}
	part := parts[rand.N(len(parts))]
	c.note("replica %d loses %s", victim, part)
	restart := c.kill(victim)
	// A kill in the middle of a checkpoint's installation leaves no store to lose.
	if _, err := os.Stat(filepath.Join(c.ReplicaDir(victim), part)); err == nil {
		c.remove(victim, part)
	}
	restart()
	return c.waitWhole
}

// flipBits damages a block of each family's newest table, and a bit of each flashlog file, under a running replica.
func (c *cluster) flipBits(victim int) (finish func()) {
	repairs := func() int {
		r := c.StatusOf(victim).Repairs
		return r.Blocks + r.Entries + r.Metadata + r.Rebuilds
	}
	var before int
	flip := func() {
		before = repairs()
		c.Must("flush")
		for _, family := range []store.Family{store.Keys, store.Streams} {
			if tables := bitrot.Tables(c.t, filepath.Join(c.ReplicaDir(victim), "rocksdb"), family); len(tables) > 0 {
				newest := tables[len(tables)-1]
				if len(newest.Blocks) > 0 {
					newest.Wreck(c.t, rand.N(len(newest.Blocks)))
				}
			}
		}
		files, err := filepath.Glob(filepath.Join(c.ReplicaDir(victim), "flashlog", "*"))
		must(c.t, err)
		for _, file := range files {
			bitrot.FlipUsed(c.t, file, rand.New(rand.NewPCG(rand.Uint64(), 0)))
		}
	}
	flip()
	return func() {
		// The damage may have gone unseen with its files, and a restart forgets what was mended.
		rig.Eventually(c.t, "a repair", func() bool {
			c.waitWhole()
			c.Must("scrub")
			if now := repairs(); now > 0 && now != before {
				return true
			}
			flip()
			return false
		})
	}
}

// waitWhole waits until every member has joined and has no complaint. Only then may another lose state.
func (c *cluster) waitWhole() {
	rig.Eventually(c.t, "every replica to be whole", func() bool {
		s := c.Status()
		for id := range c.hosts {
			if r := s.Replica(id); !slices.Contains([]string{"leader", "follower", "witness", "reader"}, r.Role) || r.Leader == 0 || r.Problem != "" {
				return false
			}
		}
		return true
	})
}
