package engine

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/flashlog"
	"github.com/eyewall-io/eyewall/internal/consensus"
	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/meta"
	"github.com/eyewall-io/eyewall/internal/core/readindex"
	"github.com/eyewall-io/eyewall/internal/core/rings"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/nvm"
	"github.com/eyewall-io/eyewall/raftlog"
)

const (
	metaDir     = "meta"
	flashlogDir = "flashlog"
)

func (cfg *Config) flashlog(notify func()) flash.Config {
	return flash.Config{
		FS: cfg.FS, Dir: path.Join(cfg.Dir, flashlogDir), Runner: cfg.Runner, Notify: notify,
		Cluster: cfg.folderID(), Replica: cfg.Self, Logs: cfg.Logs, FileSize: cfg.FileBytes,
	}
}

// FolderID stands for the cluster in a replica's files, so that another shard's are refused too.
func FolderID(cluster uint64, shard uint16) uint64 { return cluster + uint64(shard) }

func (cfg *Config) folderID() uint64 { return FolderID(cfg.Cluster, cfg.Shard) }

func (cfg *Config) host() uint16 { return cmp.Or(cfg.Host, cfg.Self) }
func (cfg *Config) queues() int  { return cmp.Or(cfg.Queues, cfg.Logs) }

func (cfg *Config) queueOf(log int) int { return wire.QueueOf(cfg.Shard, log, cfg.queues()) }

func (cfg *Config) maxLevel() wire.Level { return cmp.Or(cfg.MaxLevel, wire.MaxLevel) }

func (cfg *Config) emptyState() meta.State {
	// The logs start in term 1, so the first leader is elected in term 2. Term 1 is kept for the
	// position of a store that was restored from a backup.
	logs := slices.Repeat([]meta.LogState{{Term: 1}}, cfg.Logs)
	return meta.State{Cluster: cfg.folderID(), Replica: cfg.Self, Clean: true, Logs: logs}
}

// Format makes the meta/ and flashlog/ of a replica that has never run.
func Format(cfg Config) error {
	if err := flashlog.Create(cfg.flashlog(nil)); err != nil {
		return err
	}
	fresh := cfg.emptyState()
	fresh.Level = cfg.maxLevel()
	if cfg.Seeded {
		// No log holds the store's data, so only this can show that an empty store is a loss.
		for i := range fresh.Logs {
			fresh.Logs[i].Held = 1
		}
	}
	return meta.Create(cfg.FS, path.Join(cfg.Dir, metaDir), fresh)
}

// Installing records in meta/ that the store of a closed engine is about to be replaced by a
// checkpoint. Open then does not take logs that end earlier for lost, and a release that is too
// old for the checkpoint refuses the folder.
//
// It refuses a checkpoint that is behind what was trimmed while it was copied. The present store
// may be this replica's only copy of those entries.
func (e *Engine) Installing(checkpoint *state.Progress) error {
	if err := state.CheckLevel(checkpoint.Level(), e.cfg.MaxLevel); err != nil {
		return fmt.Errorf("the checkpoint's %w", err)
	}
	at := checkpoint.Positions()
	least, _ := e.Wants()
	least.Merge(&e.trimmed)
	for log, p := range at {
		if p.Index < least[log] {
			return fmt.Errorf("the checkpoint has log %d through index %d, but %d is needed", log, p.Index, least[log])
		}
	}
	file, saved, err := meta.Open(e.cfg.FS, path.Join(e.cfg.Dir, metaDir))
	if err != nil {
		return err
	}
	for i := range saved.Logs {
		saved.Logs[i].Installed = max(saved.Logs[i].Installed, at[i].Index)
	}
	saved.Level = checkpoint.Level()
	return errors.Join(file.Save(saved), file.Close())
}

// ErrStoreDamaged marks a failure to open for damage to the store's own records.
var ErrStoreDamaged = errors.New("the store's bookkeeping is damaged")

// opening is an engine during recovery, with what has been found on the disk so far.
type opening struct {
	*Engine
	file    *meta.File
	state   meta.State
	inRings nvm.Recovered
	found   flash.Recovery
	starts  []consensus.Start
	// loss is the first sign that the replica has lost state.
	loss string
	// salvaging says that the folder is a copy, from which no replica will serve.
	salvaging bool
	// storeless says that the store is a witness's record.
	storeless bool
}

// Open recovers a replica. If it has lost or rolled back any of its log or
// metadata, the engine opens all the same, and rejoins before it votes. With no
// other voter to rejoin, it fails with consensus.ErrCannotRejoin.
func Open(cfg Config, now time.Time) (*Engine, error) {
	cfg.MaxLevel = cfg.maxLevel()
	o := &opening{Engine: &Engine{cfg: cfg, guard: newGuard(&cfg, now)}}
	err := o.recover()
	if err == nil {
		err = o.resetRings()
	}
	if err == nil {
		err = o.assemble(now)
	}
	if err != nil {
		o.abandon()
		return nil, err
	}
	return o.Engine, nil
}

// abandon closes whatever has been opened.
func (o *opening) abandon() {
	if o.applier != nil {
		o.applier.Close()
	}
	// The error that led here is the one to report.
	if o.flash != nil {
		_ = o.flash.Close()
	}
	if o.file != nil {
		_ = o.file.Close()
	}
}

// lose notes a sign that the replica has lost state.
func (o *opening) lose(format string, args ...any) {
	o.loss = cmp.Or(o.loss, fmt.Sprintf(format, args...))
}

// recover reads every part before it changes any, so that a newer format or a
// foreign folder is refused untouched.
func (o *opening) recover() error {
	if err := o.openMeta(); err != nil {
		return err
	}
	if err := o.readRings(); err != nil {
		return err
	}
	if err := o.openApplier(); err != nil {
		return err
	}
	o.state.Level = max(o.state.Level, o.applier.Level()) // meta/ may have been lost
	if o.storeless {
		o.openRecord()
	}
	if err := o.openFlashlog(); err != nil {
		return err
	}
	if o.loss != "" {
		// The steps below repair the files. After a crash there, only this record would show the loss.
		if err := o.recordLoss(); err != nil {
			return err
		}
	}
	if o.flash == nil {
		if err := flashlog.Create(o.cfg.flashlog(nil)); err != nil {
			return err
		}
		if err := o.openFlashlog(); err != nil {
			return err
		}
	}
	return o.recoverLogs()
}

func (o *opening) openMeta() (err error) {
	cfg := &o.cfg
	dir := path.Join(cfg.Dir, metaDir)
	o.file, o.state, err = meta.Open(cfg.FS, dir)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, host.ErrDamaged):
		o.lose("%v", err)
		o.file, o.state = nil, cfg.emptyState()
		o.state.Clean = false
	case err != nil:
		return err
	case o.state.Cluster != cfg.folderID() || o.state.Replica != cfg.Self:
		return fmt.Errorf("%s %w: replica %d of cluster %016x, not replica %d of %016x",
			dir, host.ErrForeign, o.state.Replica, o.state.Cluster, cfg.Self, cfg.folderID())
	case len(o.state.Logs) != cfg.Logs:
		return fmt.Errorf("%s %w: it has %d logs, not %d", dir, host.ErrForeign, len(o.state.Logs), cfg.Logs)
	}
	return state.CheckLevel(o.state.Level, cfg.maxLevel())
}

func (o *opening) readRings() error {
	found, err := o.cfg.Hardware.pool(&o.cfg).Recover(o.cfg.Shard, o.cfg.Dir, o.state.Epoch)
	switch {
	case errors.Is(err, host.ErrNewerFormat):
		return err
	case o.state.Clean || o.state.Epoch == 0:
		// The last run left everything in the flashlog, or had no rings, or is unknown.
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, host.ErrDamaged):
		o.lose("the last run did not end cleanly, and its NVM is gone: %v", err)
	case errors.Is(err, rings.ErrOtherRun), err == nil && len(found.Logs) != o.cfg.Logs:
		o.lose("%v", rings.ErrOtherRun)
	case err != nil:
		return err
	default:
		o.inRings = found
		o.mendedAtOpen += found.Mended
		return nil
	}
	o.inRings.Logs = make([]nvm.RecoveredLog, o.cfg.Logs)
	return nil
}

func (o *opening) openApplier() (err error) {
	cfg := o.cfg.Apply
	cfg.Logs, cfg.Runner, cfg.Logger = o.cfg.Logs, o.cfg.Runner, o.cfg.Logger
	cfg.MaxLevel, cfg.Answer, cfg.Notify, cfg.Raising = o.cfg.MaxLevel, o.answer, o.wake, o.raiseFolder
	if cfg.Reshaped = o.reshaped; !o.salvaging {
		cfg.Clock, cfg.CacheLife = o.guard.Time, o.cacheLife
	}
	if o.storeless, err = state.IsWitness(cfg.Store); o.storeless {
		cfg.Machine = nil
	}
	if err == nil {
		o.applier, err = apply.Open(cfg)
	}
	if errors.Is(err, host.ErrDamaged) {
		return errors.Join(ErrStoreDamaged, err)
	}
	return err
}

func (o *opening) openFlashlog() (err error) {
	o.flash, o.found, err = flashlog.Open(o.cfg.flashlog(o.drained))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		o.lose("%v", err)
	case err != nil:
		return err
	case o.found.Lost:
		o.lose("part of the flashlog is missing or unreadable")
	}
	o.mendedAtOpen += o.found.Mended
	return nil
}

// recordLoss durably marks every log as having lost state. The logs share their files, so a loss
// that shows in one may have hit all.
func (o *opening) recordLoss() (err error) {
	// Only peers can clear the mark. So a lone replica is left unmarked, and can start again once
	// its files are put back.
	if o.alone() && !o.salvaging {
		return fmt.Errorf("%s: %w", o.loss, consensus.ErrCannotRejoin)
	}
	for i := range o.state.Logs {
		o.state.Logs[i].AskingTerms, o.state.Logs[i].Held = true, 0
	}
	if o.file != nil {
		return o.file.Save(o.state)
	}
	dir := path.Join(o.cfg.Dir, metaDir)
	if err := meta.Create(o.cfg.FS, dir, o.state); err != nil {
		return err
	}
	o.mendedAtOpen++
	o.file, _, err = meta.Open(o.cfg.FS, dir)
	return err
}

// knownMembers returns the latest membership that is known without reading a log.
func (o *opening) knownMembers(log int) wire.Members {
	known := o.cfg.Members
	if hint, err := wire.ParseMembers(o.state.Members); err == nil && hint.Version > known.Version {
		known = hint
	}
	if o.applier == nil {
		return known
	}
	if applied, ok := o.applier.Members(log); ok && applied.Version > known.Version {
		known = applied
	}
	return known
}

// recoverLogs moves each log's entries from its ring to the flashlog, and checks them against
// meta/ and the store.
func (o *opening) recoverLogs() error {
	lost := o.loss != ""
	for i, applied := range o.applier.Applied() {
		found := consensus.Found{
			Log: i, State: o.state.Logs[i], Applied: applied, Members: o.knownMembers(i),
			Flash: o.flash, InFlash: o.found, InRing: o.inRings.Logs[i], Lost: lost,
			RecordLoss: func(cause string) error {
				o.lose("%s", cause)
				return o.recordLoss()
			},
		}
		start, err := raftlog.Recover(found)
		if err != nil {
			return fmt.Errorf("recovering log %d: %w", i, err)
		}
		o.starts = append(o.starts, start)
	}
	for i := range o.starts {
		if o.loss != "" {
			o.starts[i].Rejoin()
		}
		o.state.Logs[i] = o.starts[i].State
	}
	if o.loss != "" {
		o.cfg.Logger.Warn("this replica has lost state; it will not vote until it has caught up", "cause", o.loss)
	}
	return nil
}

// resetRings empties the rings, whose entries are now in the flashlog, and records their new
// epoch. Meanwhile meta/ says that the rings hold nothing. Otherwise a crash halfway would look
// like the loss of the NVM.
func (o *opening) resetRings() (err error) {
	hw := o.cfg.Hardware
	o.state.Clean = true
	if err := o.file.Save(o.state); err != nil {
		return err
	}
	if err := hw.open(&o.cfg, o.cfg.Shard); err != nil {
		return err
	}
	if o.rings, o.state.Epoch, err = hw.pool(&o.cfg).Take(o.cfg.Shard, o.cfg.Dir); err != nil {
		return err
	}
	o.state.Clean = false
	return o.file.Save(o.state)
}

// assemble makes the seats and starts the logs.
func (o *opening) assemble(now time.Time) error {
	e, cfg, hw := o.Engine, &o.cfg, o.cfg.Hardware
	e.meta = &metaWriter{engine: e, file: o.file, state: o.state}
	e.meta.mended.Store(int64(o.file.Mended()))
	e.level.Store(uint32(o.state.Level))
	e.leadership.all = wire.AllLogs(cfg.Logs)
	e.members.Store(&wire.Members{List: cfg.Members.List})
	e.watchdog, e.grants = &watchdog{engine: e}, newGrants(e)
	e.trimmer = &trimmer{
		flash: e.flash, machine: e.applier, runner: cfg.Runner, fail: e.fail,
		logs: cfg.Logs, budget: cfg.FlashlogBytes, replayEntries: cfg.ReplayEntries,
		needed: func(log int) uint64 { return e.groups[log].lastStatus().Needed },
	}
	if e.IsWitness() {
		e.trimmer.machine = e.record
	}

	for i, start := range o.starts {
		lane := e.seatOn(hw.lanes[cfg.queueOf(i)%len(hw.lanes)])
		g := &group{engine: e, lane: lane, index: i, now: now, eager: cfg.Campaign, relayed: readindex.NewFollower(i, wire.Random())}
		g.turnstile = e.grants.NewTurnstile(i, guardedLog{g})
		logCfg := consensus.Config{
			Log: i, Queue: cfg.queueOf(i), Self: cfg.Self, MTU: cfg.MTU, Lanes: len(hw.lanes),
			ElectionTimeout: cfg.ElectionTimeout, MaxLevel: cfg.MaxLevel, Witness: e.IsWitness(),
			Arena: hw.arena, Share: hw.share(hw.queues), Flash: e.flash, MaxFlash: cfg.FlashlogBytes * maxBudgetFactor,
			Host: g, Runner: cfg.Runner, Logger: cfg.Logger, Backlog: lane.port.Backlog(),
		}
		if e.rings != nil {
			logCfg.Ring = e.rings[i]
		}
		if cfg.Shard != 0 {
			logCfg.TickAt = hw.tickAt(now)
		}
		var err error
		if g.log, err = raftlog.New(logCfg, start, now); err != nil {
			return err
		}
		g.setShare(logCfg.Share)
		e.groups, lane.groups = append(e.groups, g), append(lane.groups, g)
	}
	e.seated.Store(true)
	e.handover = &handover{log: e.groups[0].log, timeout: cfg.ElectionTimeout}
	for _, g := range e.groups {
		g.publish()
		g.publishStatus()
	}
	return nil
}
