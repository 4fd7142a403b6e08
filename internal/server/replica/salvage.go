package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/ledger"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// Salvaged is what Salvage found.
type Salvaged struct {
	Logs []engine.Salvaged
	// Shard is what the store serves, and Store its folder.
	Shard wire.Shard
	Store string
	// Loss says how the replica itself is known to have lost state, or is empty.
	Loss string
	// FailedUnknown is why the list of writes that failed for lost keys could not be read, if so.
	FailedUnknown error
}

// ErrWitness says that a folder cannot be salvaged for being a witness's.
var ErrWitness = errors.New("it is a witness, and keeps no data to recover: give the folder of a voter with a store, or of a reader")

// HasMap reports whether a host's folder has ever been part of a map of shards.
func HasMap(dir string) bool { return durable.Exists(filepath.Join(dir, ledger.Folder)) }

// KeptMap returns the last map in a host's folder, with the hosts where that last knew them, or nil.
func KeptMap(dir string) (*shardmap.Map, error) {
	file, err := config.LoadReplica(dir)
	if err != nil {
		return nil, err
	}
	l, _, err := ledger.Open(dir, ledger.Owner{Cluster: file.Cluster.ID, Host: file.ID})
	if err != nil {
		return nil, err
	}
	encoded, err := l.Map()
	if err != nil || encoded == nil {
		return nil, err
	}
	m, err := shardmap.Decode(encoded)
	if err != nil {
		return nil, err
	}
	folder, err := locator.ReadFolder(dir, &file, nil)
	if err != nil {
		return nil, err
	}
	return placeHosts(m, folder.Book), nil
}

// Salvage writes to the new folder out a RocksDB with everything that a stopped host's
// store and logs hold of shard 0. It leaves dir as it is.
func Salvage(dir, out string) (report Salvaged, err error) {
	err = withStopped(dir, func(file *config.Replica) (err error) {
		report, err = salvage(dir, file, 0, ledger.Entry{}, out)
		return err
	})
	return report, err
}

// SalvageShards is Salvage for every shard that has a folder on the host. It writes each to a folder in
// out, and tells found. A replica that is too damaged to open comes with the error.
func SalvageShards(dir, out string, found func(shard uint16, report Salvaged, damage error)) error {
	return withStopped(dir, func(file *config.Replica) error {
		l, _, err := ledger.Open(dir, ledger.Owner{Cluster: file.Cluster.ID, Host: file.ID})
		if err != nil {
			return err
		}
		folders, err := os.ReadDir(filepath.Join(dir, ledger.Folder))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		var shards []uint16
		entries := l.Contents().Shards
		if _, listed := entries[0]; listed || durable.Exists(filepath.Join(dir, rocksDir)) {
			shards = append(shards, 0)
		}
		for _, folder := range folders {
			if n, err := strconv.ParseUint(folder.Name(), 10, 16); err == nil && n != 0 {
				shards = append(shards, uint16(n))
			}
		}
		for _, shard := range shards {
			if entries[shard].Dropped {
				continue
			}
			report, err := salvage(dir, file, shard, entries[shard], filepath.Join(out, strconv.Itoa(int(shard))))
			if errors.Is(err, ErrWitness) {
				continue
			}
			if err != nil && !errors.Is(err, host.ErrDamaged) && !errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("shard %d: %w", shard, err)
			}
			found(shard, report, err)
		}
		return nil
	})
}

func withStopped(dir string, use func(*config.Replica) error) error {
	file, err := config.LoadReplica(dir)
	if err != nil {
		return err
	}
	lock, err := oshost.Lock(dir)
	if err != nil {
		return err
	}
	if err = checkVolumes(dir); err == nil {
		err = use(&file)
	}
	return errors.Join(err, lock.Close())
}

func salvage(hostDir string, file *config.Replica, shard uint16, entry ledger.Entry, out string) (report Salvaged, err error) {
	dir, quiet := engine.ShardDir(hostDir, shard), slog.New(slog.DiscardHandler)
	stores, err := findStore(dir, file, false, quiet)
	if err != nil {
		return report, err
	}
	if !durable.Exists(stores.path) && durable.Exists(stores.record) {
		return report, ErrWitness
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
	entry.Member = cmp.Or(entry.Member, memberIn(scratch, file.Cluster.ID, shard), file.ID)
	id := identityOf(file, shard, entry)

	s, err := stores.openAt(out, true)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if durable.Exists(filepath.Join(dir, unbornName)) {
		if at, err := state.ReadProgress(s, id.Logs); err != nil || at.Shard().ID != shard {
			return report, fmt.Errorf("its split had not finished: %w", fs.ErrNotExist)
		}
	}
	failed := failedReads{path: filepath.Join(dir, failedName), cluster: file.Cluster.ID}
	if report.FailedUnknown = failed.load(id.Logs); fatal(report.FailedUnknown) {
		return report, report.FailedUnknown
	}
	cfg := engineConfig(scratch, file, id)
	cfg.Logger, cfg.Apply = quiet, apply.Config{Store: s, Recall: failed.recall}
	rings, err := nameNVM(hostDir, file)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, rings.unmap()) }()
	cfg.Hardware = &engine.Hardware{MapNVM: rings.read}
	if report.Logs, report.Loss, err = engine.Salvage(cfg, failed.declareDamaged); err != nil {
		return report, err
	}
	if stores.keepsDamaged {
		report.Loss = cmp.Or(report.Loss, "its store is a rebuild that had not finished; the old one is "+stores.siblings(damagedSuffix)[0])
	}
	at, err := state.ReadProgress(s, id.Logs)
	report.Shard, report.Store = at.Shard(), out
	return report, err
}
