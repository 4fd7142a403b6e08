package replica

import (
	"errors"
	"io/fs"
	"os"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/witness"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// A witness has a record in place of a store. To change roles, a replica puts the new one in place and then
// removes the old. A crash can leave both, and the store is then the one to use: it is whole, and no witness
// has trimmed the log beyond it.

const (
	recordDir = "witness"
	// discardedSuffix marks a store that is being deleted.
	discardedSuffix = ".discarded"
)

// errNewRecord, as the cause of a run's end, asks for the replica to start again as a witness.
var errNewRecord = errors.New("the replica needs a new record as a witness")

// openRecord opens the record. One that is damaged is removed, so that the replica starts as if it had none.
func (f *storeFolder) openRecord() (store.Store, error) {
	s, err := memstore.Open(f.record)
	if errors.Is(err, host.ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
		return nil, errors.Join(errStoreUnusable, err, os.RemoveAll(f.record))
	} else if err != nil {
		return nil, err
	}
	return s, nil
}

// writeRecord makes a record with fill, and puts it in place of the old one or of the store.
func (f *storeFolder) writeRecord(fill func(empty store.Store) error) error {
	fresh := f.record + creatingSuffix
	if err := os.RemoveAll(fresh); err != nil {
		return err
	}
	if err := memstore.Create(fresh); err != nil {
		return err
	}
	s, err := memstore.Open(fresh)
	if err != nil {
		return err
	}
	if err := errors.Join(fill(s), s.Close()); err != nil {
		return err
	}
	if err := memstore.Move(fresh, f.record); err != nil || !durable.Exists(f.path) {
		return err
	}
	if err := f.rename(f.path, f.path+discardedSuffix); err != nil {
		return err
	}
	f.keepsDamaged = false
	return f.removeSiblings(".")
}

// createRecord makes the record of a witness that has logged nothing.
func (f *storeFolder) createRecord() error {
	return f.writeRecord(func(empty store.Store) error { return witness.Create(empty, f.logs) })
}

// renewRecord runs between engines.
func (r *Replica) renewRecord(closed *engine.Engine) {
	switch err := r.stores.writeRecord(closed.NewRecord); {
	case err != nil:
		r.reportProblem("cannot start again as a witness yet", err)
	case closed.IsWitness():
		r.log.Info("skipped the entries that the leader no longer has")
	default:
		r.log.Info("is a witness now, and has deleted its store")
	}
}

// needStore refuses what a witness cannot do.
func (open *run) needStore() error {
	if open.engine.IsWitness() {
		return control.Errorf(control.Unavailable, "it keeps no store")
	}
	return nil
}
