package state

import (
	"bytes"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// A Replayer writes its batch when that reaches either size.
	replayBytes   = 4 << 20
	replayChanges = 4096
	// knownEpochs bounds the streams whose epochs it remembers.
	knownEpochs = 1 << 14
)

// Replayer brings a store that a Joiner made up to a later moment, with the changes from the feed.
// The store is of no use until Finish has returned.
type Replayer struct {
	store    store.Store
	batch    store.Batch
	progress Progress
	// nobody is an epoch that no writer has. epochs has the stored epochs of some streams.
	nobody uint64
	epochs map[string]uint64
}

// NewReplayer returns a Replayer that writes to s. The cluster is not known to have given out an
// epoch above highest, even after the moment.
func NewReplayer(s store.Store, highest uint64) (*Replayer, error) {
	p, err := readProgress(s)
	if err != nil {
		return nil, err
	}
	p.epochBase = max(p.epochBase, highest)
	return &Replayer{store: s, progress: p, nobody: p.epochBase + 1, epochs: map[string]uint64{}}, nil
}

// EpochIn returns the epoch that a change leaves a stream with, or 0.
func EpochIn(c *store.Change) uint64 {
	if c.Family != store.Streams || c.Kind != store.Put || len(c.Key) == 0 || c.Key[0] != tagDescription {
		return 0
	}
	d := wire.NewDecoder(c.Value)
	return d.StreamInfo().Epoch
}

// Apply makes a change from before the moment.
func (r *Replayer) Apply(c store.Change) error {
	switch {
	case c.Kind == store.DeleteRange:
		if bytes.Compare(c.Key, c.Value) >= 0 {
			return nil
		}
	case c.Family == store.Keys:
		r.progress.highBytes = max(r.progress.highBytes, highBytesOf(c.Key))
	}
	r.batch.Add(c)
	return r.writeIfFull()
}

// Foresee is given the changes from after the moment, once Apply has had all the others. If one shows
// that a stream's writer was fenced, that writer stays so. Its successor does not get the stream
// either, since it has seen records that are gone.
func (r *Replayer) Foresee(c store.Change) error {
	later := EpochIn(&c)
	if later == 0 {
		return nil
	}
	stays := func(epoch uint64) bool { return epoch == 0 || epoch == later || epoch == r.nobody }
	if epoch, known := r.epochs[string(c.Key)]; known && stays(epoch) {
		return nil
	}
	if err := r.write(); err != nil {
		return err
	}
	var d description
	value, found, err := get(r.store, store.Streams, c.Key)
	if found {
		d, err = parseDescription(value)
	}
	if err != nil {
		return err
	}
	if !stays(d.Epoch) {
		r.fence(c.Key, &d)
	}
	if len(r.epochs) >= knownEpochs {
		clear(r.epochs)
	}
	r.epochs[string(c.Key)] = d.Epoch
	return nil
}

func (r *Replayer) fence(key []byte, d *description) {
	d.Epoch, r.progress.epochBase = r.nobody, r.nobody
	r.batch.Put(store.Streams, key, d.append(nil))
}

// FenceAll fences the writer of every stream that has one. It stands in for Foresee when later changes are missing.
func (r *Replayer) FenceAll() (err error) {
	for from := []byte{tagDescription}; from != nil && err == nil; {
		if err = r.write(); err != nil {
			break
		}
		var next []byte
		var damage error
		err = r.store.Scan(store.Streams, from, []byte{tagDescription + 1}, func(key, value []byte) bool {
			if r.full() {
				next = bytes.Clone(key)
				return false
			}
			var d description
			if d, damage = parseDescription(value); d.Epoch != 0 {
				r.fence(key, &d)
			}
			return damage == nil
		})
		if from = next; err == nil {
			err = damage
		}
	}
	return err
}

// Adopt replaces the store's settings.
func (r *Replayer) Adopt(list []wire.Setting) error {
	if _, err := settings.Parse(list); err != nil {
		return fmt.Errorf("the settings were %w: %w", host.ErrNewerFormat, err)
	}
	for _, s := range list {
		if d, _ := settings.Find(s.Name); !d.InKeyring && !d.NamesMembers {
			r.batch.Put(store.Meta, settingKey(s.Name), []byte(s.Value))
		}
	}
	return nil
}

func (r *Replayer) full() bool {
	return r.batch.Size() >= replayBytes || r.batch.Len() >= replayChanges
}

func (r *Replayer) writeIfFull() error {
	if !r.full() {
		return nil
	}
	return r.write()
}

func (r *Replayer) write() error {
	if r.batch.Len() == 0 {
		return nil
	}
	defer r.batch.Reset()
	return r.store.Write(&r.batch)
}

// Finish makes the store whole and durable.
func (r *Replayer) Finish() error {
	p := &r.progress
	if err := r.write(); err != nil {
		return err
	}
	if err := p.startExpiryAnew(r.store, &r.batch, p.expiry.latest()); err != nil {
		return err
	}
	return p.flushWith(r.store, &r.batch)
}
