package sim

import (
	"bytes"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// allowance permits a replica to report one kind of trouble. Injecting a fault grants it. It lasts
// while the fault does, and for a few audits more, in which the last effects come to light. It must
// expire, or one early fault would hide every later bug of that kind.
type allowance struct{ auditsLeft int }

// graceAudits is two election timeouts of a running engine.
const graceAudits = 8

func (e *allowance) grant()      { e.auditsLeft = graceAudits }
func (e *allowance) revoke()     { e.auditsLeft = 0 }
func (e *allowance) holds() bool { return e.auditsLeft > 0 }

// age counts one audit against the grace period, or restarts that period if the fault goes on.
func (e *allowance) age(goesOn bool) {
	switch {
	case !e.holds():
	case goesOn:
		e.grant()
	default:
		e.auditsLeft--
	}
}

// allowances is the trouble that a replica's faults explain: lost state, damaged entries, and failed
// writes. Anything else that it reports is a bug.
type allowances struct {
	mayForget, mayBeDamaged, mayFail allowance

	flips []flippedSector
	// nvmFlipped says that a bit of NVM has flipped. It may reach the flashlog in any
	// entry up to nvmFlipThrough, which is nil until an audit has seen the logs' ends.
	nvmFlipped     bool
	nvmFlipThrough *wire.Vector
}

// flippedSector identifies a damaged sector by its offset and content, because the flashlog renames
// the files that it recycles.
type flippedSector struct {
	offset int64
	data   []byte
}

const sectorSize = 512

// flipped notes that a bit of a file has flipped.
func (r *replica) flipped(path string, bit int64) {
	r.note("bit %d of %s flips", bit, path)
	offset := bit / 8 / sectorSize * sectorSize
	r.flips = append(r.flips, flippedSector{offset, slices.Clone(r.disk.Bytes(path)[offset:][:sectorSize])})
	r.mayBeDamaged.grant()
}

// flippedNVM notes that a bit of NVM has flipped.
func (r *replica) flippedNVM() {
	r.nvmFlipped, r.nvmFlipThrough = true, nil
	r.mayBeDamaged.grant()
}

// ageAllowances runs at each audit.
func (r *replica) ageAllowances(e *engine.Engine, status *engine.Status) {
	// A replica that is paused, hung or failed cannot report anything, so its grace period does not run.
	held := e.Err() != nil || len(r.hung) > 0 || slices.ContainsFunc(r.process.ports, func(p *port) bool { return p.pausedUntil > r.world.now })
	r.mayFail.age(held || r.failStore || r.disk.Faulty())
	if r.mayBeDamaged.holds() {
		r.mayBeDamaged.age(r.holdsNVMFlip(status) || held || r.holdsFlips() ||
			slices.ContainsFunc(status.Logs, func(log engine.LogStatus) bool { return log.Damaged > 0 }))
	}
	if r.mayForget.holds() {
		r.mayForget.age(held || r.mayBeDamaged.holds() || r.mayFail.holds() || !r.rejoined())
	}
}

func (r *replica) holdsFlips() bool {
	for _, path := range r.disk.Paths(folder) {
		data := r.disk.Bytes(path)
		for _, f := range r.flips {
			if f.offset < int64(len(data)) && bytes.HasPrefix(data[f.offset:], f.data) {
				return true
			}
		}
	}
	return false
}

func (r *replica) holdsNVMFlip(status *engine.Status) bool {
	if !r.nvmFlipped {
		return false
	}
	if r.nvmFlipThrough == nil {
		r.nvmFlipThrough = new(wire.Vector)
		for i, log := range status.Logs {
			r.nvmFlipThrough[i] = log.Last
		}
	}
	for i, log := range status.Logs {
		if log.First <= r.nvmFlipThrough[i] {
			return true
		}
	}
	return false
}

// rejoined reports whether the replica votes, and is in step with a leader that serves.
func (r *replica) rejoined() bool {
	leader := r.world.server()
	return leader != nil && r.follows(leader) && !slices.Contains(leader.unready(), r.id)
}
