package steward

import (
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
)

// splitInherited gives a restored cluster its shards back. Each shard splits at the middle one of its
// boundaries, so that the splits soon run side by side, and no key is cloned more than a few times.
func (r *round) splitInherited() error {
	if len(r.latest.Inherited) == 0 {
		return nil
	}
	r.watch()
	m := r.latest.Clone()
	made, full := map[string]bool{}, jobs(m) == 0 && !hasRoom(m) // an operator may have been first
	for _, s := range m.InKeyOrder() {
		made[string(s.From)] = true
	}
	m.Inherited = slices.DeleteFunc(slices.Clone(m.Inherited), func(b shardmap.Boundary) bool { return full || made[string(b.Key)] })
	for _, s := range m.InKeyOrder() {
		owned := func(b shardmap.Boundary) bool { return s.Owns(b.Key) }
		first := slices.IndexFunc(m.Inherited, owned)
		if first < 0 || s.Job.Kind != shardmap.Idle || jobs(m) >= maxJobs || !hasRoom(m) {
			continue
		}
		end := first
		for end < len(m.Inherited) && owned(m.Inherited[end]) {
			end++
		}
		middle := (first + end) / 2
		s.Job = shardmap.Job{Kind: shardmap.Splitting, Key: m.Inherited[middle].Key, Pinned: m.Inherited[middle].Pinned}
		m.Inherited = slices.Delete(m.Inherited, middle, middle+1)
	}
	if len(m.Inherited) == len(r.latest.Inherited) {
		return nil
	}
	return r.store(m)
}
