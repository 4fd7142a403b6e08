package replica

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// Format makes the meta/, flashlog/ and rocksdb/ of a new folder that has a
// replica.toml, for a new cluster, which starts at the newest level.
func Format(dir string) error { return FormatAt(wire.MaxLevel)(dir) }

// FormatAt returns a Format for a replica that joins a cluster at some level. A folder above the
// cluster's level would make the replica upgrade the cluster as soon as it led.
func FormatAt(level wire.Level) func(dir string) error {
	return func(dir string) error { return format(dir, level, false, createRocksDB) }
}

// Seed is Format for a replica of a new cluster that starts with another
// cluster's store, which copyTo writes to a new folder. Once it serves, it splits at the boundaries.
func Seed(dir string, copyTo func(dir string) error, boundaries ...shardmap.Boundary) error {
	return format(dir, wire.MaxLevel, true, func(path string) error {
		if err := copyTo(path); err != nil {
			return err
		}
		stores := storeFolder{machine: !durable.Exists(filepath.Join(path, "CURRENT")), file: &config.Replica{}, log: slog.New(slog.DiscardHandler)}
		s, err := stores.openAt(path, false)
		if err != nil {
			return err
		}
		if err := errors.Join(rebase(dir, s, boundaries), s.Close()); err != nil || !stores.machine {
			return err
		}
		stores.path = filepath.Join(dir, machineDir)
		return stores.rename(path, stores.path)
	})
}

func rebase(dir string, s store.Store, boundaries []shardmap.Boundary) error {
	file, err := config.LoadReplica(dir)
	if err != nil {
		return err
	}
	if err := apply.Rebase(s); err != nil {
		return err
	}
	switch at, err := state.ReadProgress(s, file.Cluster.Logs); {
	case err != nil:
		return err
	case at.Shard().Generation != 0:
		return fmt.Errorf("the store is only shard %d of its cluster: it %w", at.Shard().ID, host.ErrForeign)
	case len(boundaries) == 0:
		return nil
	}
	m := shardmap.First(firstIdentity(&file).Members)
	m.Version, m.Inherited = 1, boundaries
	encoded, err := m.Encode()
	if err != nil {
		return err
	}
	return state.SeedMap(s, encoded)
}

func format(dir string, level wire.Level, seeded bool, createStore func(dir string) error) error {
	file, err := config.LoadReplica(dir)
	if err != nil {
		return err
	}
	if file.Self().Stores() {
		err = createStore(filepath.Join(dir, rocksDir))
	} else {
		stores := storeFolder{path: filepath.Join(dir, rocksDir), record: filepath.Join(dir, recordDir), logs: file.Cluster.Logs}
		err, seeded = stores.createRecord(), false // its peers tell it where their logs start
	}
	if err != nil {
		return err
	}
	cfg := engineConfig(dir, &file, firstIdentity(&file))
	cfg.Seeded, cfg.MaxLevel = seeded, level
	return engine.Format(cfg)
}
