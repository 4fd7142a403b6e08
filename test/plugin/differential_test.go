package plugin_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// subject is one database, on the local disk or through the plugin, that takes the same steps as the others.
type subject struct {
	t    *testing.T
	mode string
	// uri is nil for the local disk.
	uri             []string
	db, backups     string
	writer, standby *program
}

// restart kills the programs. With all files in the cluster, the folder may go with them.
func (s *subject) restart(loseFolder bool) {
	if s.writer != nil {
		s.writer.Kill()
	}
	if s.mode == "all" && loseFolder && s.standby == nil {
		must(s.t, os.RemoveAll(s.db))
	}
	s.writer = startProgram(s.t, s.uri...)
}

func (s *subject) dropStandby() {
	if s.standby != nil {
		s.standby.Kill()
		s.standby = nil
	}
}

// step is done to an open database, and leaves it open. It returns what a program saw on the way.
type step func(s *subject, keys int, settings string) string

func reopening(between func(s *subject, settings string) string) step {
	return func(s *subject, _ int, settings string) string {
		seen := between(s, settings)
		s.writer.ok("open", s.db, settings)
		return seen
	}
}

func command(words ...string) step {
	return func(s *subject, _ int, _ string) string { return s.writer.ok(words...) }
}

var steps = map[string]step{
	"sync": func(s *subject, keys int, _ string) string {
		return s.writer.ok(fmt.Sprint("sync ", keys, " ", keys+5))
	},
	"flush":   command("flush"),
	"compact": command("compact"),
	"ingest": func(s *subject, keys int, _ string) string {
		// New keys only: RepairDB cannot order an ingested table among others, on any disk.
		return s.writer.ok(fmt.Sprint("ingest ", keys, " ", keys+5, " ", s.db, ".sst"))
	},
	"backup": func(s *subject, _ int, _ string) string { return s.writer.ok("backup", s.backups) },
	"checkpoint": func(s *subject, _ int, _ string) string {
		dir, local := elsewhere(s.t), startProgram(s.t)
		defer local.Kill()
		s.writer.ok("checkpoint", dir)
		local.ok("open", dir)
		return local.ok("count")
	},
	"read": func(s *subject, _ int, _ string) string {
		reader := startProgram(s.t, s.uri...)
		defer reader.Kill()
		reader.ok("open-readonly", s.db)
		return reader.ok("count")
	},
	"follow": func(s *subject, _ int, _ string) string {
		if s.standby == nil {
			s.standby = startProgram(s.t, s.uri...)
			s.standby.ok("open-secondary", s.db)
		}
		s.standby.ok("catch-up")
		return s.standby.ok("count")
	},
	"close": reopening(func(s *subject, _ string) string { return s.writer.ok("close") }),
	"kill":  reopening(func(s *subject, _ string) string { s.restart(true); return "" }),
	"exit": func(s *subject, keys int, settings string) string {
		s.writer.send(fmt.Sprint("write ", keys, " ", keys+5, "\nexit"))
		s.writer.Wait().Want(s.t, 0)
		s.restart(false)
		return s.writer.ok("open", s.db, settings)
	},
	"repair": reopening(func(s *subject, _ string) string {
		s.dropStandby()
		s.restart(false)
		must(s.t, os.Truncate(filepath.Join(s.db, "CURRENT"), 0))
		return s.writer.ok("repair", s.db)
	}),
	"destroy": reopening(func(s *subject, _ string) string {
		s.dropStandby()
		s.writer.ok("close")
		s.backups = s.t.TempDir()
		s.writer.ok("destroy", s.db)
		s.writer.ok("open", s.db)
		s.writer.ok("backup", s.backups)
		return s.writer.ok("close")
	}),
	"restore": func(s *subject, _ int, settings string) string {
		s.dropStandby()
		s.restart(false)
		s.writer.ok("restore", s.backups, s.db)
		if s.mode == "wal" {
			// The cluster's WAL is newer than the backup. The refusal's advice keeps both.
			s.writer.fails("restored from a backup, choose another name", "open", s.db, settings)
			s.uri = []string{strings.Replace(s.uri[0], "&", "x&", 1)}
			s.restart(false)
		}
		return s.writer.ok("open", s.db, settings)
	},
	"leave and return": func(s *subject, keys int, settings string) string {
		uri := s.uri
		if uri != nil {
			s.uri = []string{uri[0] + "&leave=true"}
		}
		s.restart(false)
		s.writer.ok("open", s.db, settings)
		s.writer.ok(fmt.Sprint("sync ", keys, " ", keys+5))
		s.uri = uri
		s.restart(false)
		return s.writer.ok("open", s.db, settings)
	},
}

func TestRandomStepsGiveWhatALocalDiskDoes(t *testing.T) {
	t.Parallel()
	testRandomSteps(t, startCluster(t), func(string) {})
}

func TestRandomStepsWhileShardsSplitAndMerge(t *testing.T) {
	t.Parallel()
	c, split := startCluster(t), map[string]bool{}
	testRandomSteps(t, c, func(database string) {
		// Files' ids are random, so this puts half of them in another shard than their catalog.
		key, verb := streamfile.Name(database, "k"), "split"
		if split[key] = !split[key]; !split[key] {
			verb = "merge"
		}
		c.Must("shard", verb, key)
	})
}

// testRandomSteps calls disturb for each database now and then.
func testRandomSteps(t *testing.T, c *rig.Cluster, disturb func(database string)) {
	random := seeded(t)
	names := append(slices.Sorted(maps.Keys(steps)), "sync", "sync", "sync", "follow")
	for run := range rig.Scale(1, 60) {
		subjects := []*subject{{mode: "local"}, {mode: "wal", uri: []string{uri(c, fmt.Sprint("wal", run))}}, {mode: "all", uri: []string{allFiles(c, fmt.Sprint("all", run))}}}
		for _, s := range subjects {
			s.t, s.db, s.backups = t, elsewhere(t), t.TempDir()
			s.restart(false)
			s.writer.ok("open", s.db)
			s.writer.ok("backup", s.backups)
		}
		keys, history := 0, []string{}
		for step := range 25 {
			if step%10 == 2 {
				disturb(fmt.Sprint("wal", run))
				disturb(fmt.Sprint("all", run))
			}
			name, settings := names[random.IntN(len(names))], fmt.Sprint("avoid_flush_during_recovery=", random.IntN(2) == 0)
			history = append(history, name)
			t.Log(run, name, settings)
			var local string
			for _, s := range subjects {
				seen := steps[name](s, keys, settings) + ", then " + s.writer.ok("count")
				if s.mode == "local" {
					local = seen
				} else if seen != local {
					t.Fatalf("after %q the local disk gave %q, but files=%s gave %q", history, local, s.mode, seen)
				}
			}
			keys = subjects[0].writer.count()
		}
		for _, s := range subjects {
			s.dropStandby()
			s.writer.Kill()
		}
	}
}
