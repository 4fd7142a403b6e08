package engine

import (
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
)

// Folder is what meta/ says before the store is opened.
type Folder struct {
	// Level is at least the store's, or 0 if meta/ is lost.
	Level wire.Level
	// Mended counts the pages of meta/ that were mended.
	Mended int
}

// CheckFolder refuses a folder whose meta/ is another replica's or a later release's.
func CheckFolder(cfg Config) (Folder, error) {
	o := &opening{Engine: &Engine{cfg: cfg}}
	defer o.abandon()
	if err := o.openMeta(); err != nil || o.file == nil {
		return Folder{}, err
	}
	return Folder{Level: o.state.Level, Mended: o.file.Mended()}, nil
}

// CheckRefill fails with consensus.ErrCannotRejoin if an emptied store could not be filled again:
// the replica has no peer, and its logs do not reach back to the start.
func CheckRefill(cfg Config) error {
	cfg.Hardware = new(Hardware)
	o := &opening{Engine: &Engine{cfg: cfg}}
	defer o.abandon()
	if err := o.openMeta(); err != nil || !o.alone() {
		return err
	}
	// The flashlog may know of peers too.
	if err := o.openFlashlog(); err != nil || !o.alone() {
		return err
	}
	for log := 0; log < cfg.Logs && o.loss == ""; log++ {
		if first, _ := o.flash.Bounds(log); first > 1 || first == 0 && o.state.Logs[log].Held > 0 {
			o.lose("log %d does not reach back to the start", log)
		}
	}
	if o.loss != "" {
		return fmt.Errorf("%s: %w", o.loss, consensus.ErrCannotRejoin)
	}
	return nil
}

// alone reports whether the replica is sure to be the only voter.
func (o *opening) alone() bool {
	members := o.knownMembers(0)
	unapplied := func(r flash.Record) bool { return o.applier == nil || r.Index > o.applier.Executed(r.Log) }
	// Without meta/, a change that only the flashlog holds may have committed.
	return members.Voters() == 1 && members.Votes(o.cfg.Self) && (o.file != nil || !slices.ContainsFunc(o.found.Flagged, unapplied))
}
