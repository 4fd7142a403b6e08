package faults_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// mount puts a part of a replica's folder on a new volume, which only host 0 sees.
func (c *cluster) mount(id int, part, kind string) (volume string) {
	volume = c.t.TempDir()
	c.on("mount", "-t", kind, "-o", "size=256m", "volume", volume)
	if _, err := os.Stat(c.path(id, part)); err == nil {
		c.on("mv", c.path(id, part), volume)
	}
	check(c.t, os.Symlink(filepath.Join(volume, part), c.path(id, part)))
	return volume
}

// exhaust leaves a volume no room at all, until free is called.
func (c *cluster) exhaust(volume string) (free func()) {
	ballast := filepath.Join(volume, "ballast")
	rig.Spawn(c.t, c.lan.Command(0, "env", "LC_ALL=C", "dd", "if=/dev/zero", "bs=1M", "count=257", "of="+ballast)).Wait().Want(c.t, 1, "No space left")
	return func() { c.on("rm", ballast) }
}

// waitComplaint waits until a replica names the cause in what it prints after an offset.
func (c *cluster) waitComplaint(id, offset int, provoke func()) {
	c.t.Helper()
	rig.Eventually(c.t, "the replica to say that a volume is full", func() bool {
		provoke()
		return strings.Contains(strings.ToLower(c.Log(id)[offset:]), "no space left")
	})
}

// Badger 1801.
func TestEachVolumeFillsInTurn(t *testing.T) {
	t.Parallel()
	for _, o := range []rig.Options{{Replicas: 1, Durability: "disk"}, {Replicas: 3, Durability: "memory"}} {
		t.Run(fmt.Sprint(o.Replicas, "/", o.Durability), func(t *testing.T) {
			t.Parallel()
			o.Tuning = small
			c := plan(t, testnet.New(t, 1), o)
			c.create()
			volumes := map[string]string{}
			for _, part := range parts[o.Durability][1:] { // meta/ is rewritten in place, and never grows
				volumes[part] = c.mount(1, part, "tmpfs")
			}

			if o.Durability == "memory" {
				// The arena is allocated at the start, so that no later store can meet SIGBUS.
				free := c.exhaust(volumes["nvm"])
				c.Run("serve", "--dir", c.ReplicaDir(1)).Want(t, 4, "no space left", "nvm")
				free()
			}
			c.StartAll()
			intact, load, value := c.fill(1<<20), c.startLedger(), blob()

			for _, part := range []string{"flashlog", "rocksdb"} {
				t.Log("filling the volume of", part)
				c.lead(1)
				free, offset := c.exhaust(volumes[part]), len(c.Log(1))
				if part == "flashlog" {
					stop := background(t, func(ctx context.Context) error { return inhouse.Extras(c.db).Replicate(ctx, value) })
					c.waitComplaint(1, offset, func() {})
					full := free
					free = func() { full(); stop() }
				} else {
					c.waitComplaint(1, offset, c.flusher())
				}
				if o.Replicas > 1 {
					load.advance()
				}
				free()
				c.waitVoter(1)
				load.advance()
			}
			c.lead(1)
			intact()
			load.finish()
		})
	}
}

func TestAFileSystemWithoutDirectIO(t *testing.T) {
	t.Parallel()
	c := plan(t, testnet.New(t, 1), rig.Options{Replicas: 1, Durability: "disk", Tuning: small})
	c.create()
	for _, part := range parts["disk"] {
		volume := c.mount(1, part, "ramfs")
		probe := c.lan.Command(0, "dd", "if=/dev/zero", "count=1", "bs=4096", "oflag=direct", "of="+filepath.Join(volume, "probe"))
		rig.Spawn(t, probe).Wait().Want(t, 1)
	}
	c.StartAll()
	intact, load := c.fill(1<<20), c.startLedger()
	c.Must("flush", patience)
	load.advance()
	c.Kill(1)
	c.StartAll()
	intact()
	load.finish()
	c.Must("scrub", patience)
}
