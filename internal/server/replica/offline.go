package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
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
// cluster's store, which copyTo writes to a new folder.
func Seed(dir string, copyTo func(dir string) error) error {
	return format(dir, wire.MaxLevel, true, func(path string) error {
		if err := copyTo(path); err != nil {
			return err
		}
		stores := storeFolder{machine: !durable.Exists(filepath.Join(path, "CURRENT")), file: &config.Replica{}, log: slog.New(slog.DiscardHandler)}
		s, err := stores.openAt(path, false)
		if err != nil {
			return err
		}
		if err := errors.Join(apply.Rebase(s), s.Close()); err != nil || !stores.machine {
			return err
		}
		stores.path = filepath.Join(dir, machineDir)
		return stores.rename(path, stores.path)
	})
}

func format(dir string, level wire.Level, seeded bool, createStore func(dir string) error) error {
	file, err := config.LoadReplica(dir)
	if err != nil {
		return err
	}
	if err := createStore(filepath.Join(dir, rocksDir)); err != nil {
		return err
	}
	cfg := engineConfig(dir, &file, firstIdentity(&file))
	cfg.Seeded, cfg.MaxLevel = seeded, level
	return engine.Format(cfg)
}

// Salvaged is what Salvage found.
type Salvaged struct {
	Logs []engine.Salvaged
	// Loss says how the replica itself is known to have lost state, or is empty.
	Loss string
	// FailedUnknown is why the list of writes that failed for lost keys could not be read, if so.
	FailedUnknown error
}

// Salvage writes to the new folder out a RocksDB with everything that a stopped
// replica's store and logs hold. It leaves dir as it is.
func Salvage(dir, out string) (report Salvaged, err error) {
	file, err := config.LoadReplica(dir)
	if err != nil {
		return report, err
	}
	lock, err := oshost.Lock(dir)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	if err := checkVolumes(dir); err != nil {
		return report, err
	}
	quiet := slog.New(slog.DiscardHandler)
	stores, err := findStore(dir, &file, false, quiet)
	if err != nil {
		return report, err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(out), ".salvage-")
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	if err := os.CopyFS(out, os.DirFS(stores.path)); err != nil {
		return report, fmt.Errorf("copying the store: %w", err)
	}
	for _, name := range []string{metaDir, flashlogDir} {
		if err := os.CopyFS(filepath.Join(scratch, name), os.DirFS(filepath.Join(dir, name))); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return report, fmt.Errorf("copying %s: %w", name, err)
		}
	}

	s, err := stores.openAt(out, true)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	failed := failedReads{path: filepath.Join(dir, failedName), cluster: file.Cluster.ID}
	if report.FailedUnknown = failed.load(file.Cluster.Logs); fatal(report.FailedUnknown) {
		return report, report.FailedUnknown
	}
	cfg := engineConfig(scratch, &file, firstIdentity(&file))
	cfg.Logger, cfg.Apply = quiet, apply.Config{Store: s, Recall: failed.recall}
	rings, err := nameNVM(dir, &file)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, rings.unmap()) }()
	cfg.Hardware = &engine.Hardware{MapNVM: rings.read}
	report.Logs, report.Loss, err = engine.Salvage(cfg, failed.declareDamaged)
	if stores.keepsDamaged {
		report.Loss = cmp.Or(report.Loss, "its store is a rebuild that had not finished; the old one is "+stores.siblings(damagedSuffix)[0])
	}
	return report, err
}
