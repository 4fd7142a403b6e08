package sim

import (
	"bytes"
	"slices"

	"github.com/eyewall-io/eyewall/internal/engine"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// excuse lets a replica report a kind of trouble. It lasts while the fault does,
// and for a few audits more, in which the last effects come to light.
type excuse struct{ auditsLeft int }

// graceAudits is two election timeouts of a running engine.
const graceAudits = 8

func (e *excuse) grant()      { e.auditsLeft = graceAudits }
func (e *excuse) revoke()     { e.auditsLeft = 0 }
func (e *excuse) holds() bool { return e.auditsLeft > 0 }

// age counts an audit, unless the fault goes on.
func (e *excuse) age(goesOn bool) {
	switch {
	case !e.holds():
	case goesOn:
		e.grant()
	default:
		e.auditsLeft--
	}
}

// excuses is what a replica's faults explain. Anything else that it reports is a bug.
type excuses struct {
	mayForget, mayBeDamaged, mayFail excuse

	flips []flippedSector
	// decayed says that a bit of NVM has flipped. It may reach the flashlog in any
	// entry up to decayedThrough, which is nil until an audit has seen the logs' ends.
	decayed        bool
	decayedThrough *wire.Vector
}

// flippedSector is known by its place and content, since recycling renames files.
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

// decay notes that a bit of NVM has flipped.
func (r *replica) decay() {
	r.decayed, r.decayedThrough = true, nil
	r.mayBeDamaged.grant()
}

// ageExcuses runs at each audit.
func (r *replica) ageExcuses(e *engine.Engine, status *engine.Status) {
	// What cannot run cannot report, so the grace does not run either.
	held := e.Err() != nil || len(r.hung) > 0 || slices.ContainsFunc(r.process.ports, func(p *port) bool { return p.pausedUntil > r.world.now })
	r.mayFail.age(held || r.failStore || r.disk.Faulty())
	if r.mayBeDamaged.holds() {
		r.mayBeDamaged.age(r.holdsDecay(status) || held || r.holdsFlips() ||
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

func (r *replica) holdsDecay(status *engine.Status) bool {
	if !r.decayed {
		return false
	}
	if r.decayedThrough == nil {
		r.decayedThrough = new(wire.Vector)
		for i, log := range status.Logs {
			r.decayedThrough[i] = log.Last
		}
	}
	for i, log := range status.Logs {
		if log.First <= r.decayedThrough[i] {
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
