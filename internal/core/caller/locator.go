package caller

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// maxWanted bounds the questions of one round. Each answer covers many shards.
	maxWanted = 4
	// A long search asks for shard 0 in one of so many rounds.
	refreshTurns = 4
)

// locator asks hosts where shards are. Any host may be down or out of date, so each round asks another.
type locator struct {
	*Caller
	// wanted is for the next round, which is due at dueAt. last is the latest question.
	wanted []wire.Locate
	last   wire.Locate
	dueAt  moment
	// seekingSince is when the rounds began, or 0.
	seekingSince, heardAt moment
	turn                  int
}

func (l *locator) want(q wire.Locate) {
	q.Key = q.Key[:min(len(q.Key), wire.MaxBoundary)]
	same := func(o wire.Locate) bool { return o.ByID == q.ByID && o.Shard == q.Shard && bytes.Equal(o.Key, q.Key) }
	if len(l.wanted) < maxWanted && !slices.ContainsFunc(l.wanted, same) {
		q.Key = bytes.Clone(q.Key)
		l.wanted = append(l.wanted, q)
	}
}

// due reports whether a round is to be sent. The waiting calls must then be offered again, to say what they lack.
func (l *locator) due() bool { return l.seekingSince != 0 && l.now >= l.dueAt }

func (l *locator) send() (next moment) {
	switch {
	case l.seekingSince != 0 && l.now < l.dueAt:
		return l.dueAt
	case len(l.wanted) == 0:
		l.seekingSince = 0
		return never
	case l.seekingSince == 0:
		l.seekingSince = l.now
	}
	if l.turn++; l.turn%refreshTurns == 0 && l.now-l.seekingSince > maxProbe {
		// The only hosts known may have left the cluster. They hear no more news, but know where shard 0 went.
		l.wanted = slices.Insert(l.wanted, 0, wire.Locate{ByID: true})
	}
	for _, q := range l.wanted {
		if to := l.target(&q); to != nil {
			queue := l.turn / 2 % l.cfg.Logs
			l.postAt(to, queue, wire.Header{Kind: wire.KindLocate, Log: queue}, q.Append(wire.Begin(l.datagram)))
		}
		l.last = q
	}
	l.wanted = l.wanted[:0]
	l.dueAt = l.now + min(max((l.now-l.seekingSince)/20, minProbe), maxProbe)
	return l.dueAt
}

// target picks a host. Every other round it is one of the shard before the key, which is the first to
// hear of a split or a merge there.
func (l *locator) target(q *wire.Locate) *peer {
	d := &l.dispatcher
	sh, owners := d.active[0], d.table.Owners()
	pick := l.jitter.IntN(len(owners)+1) - 1
	if !q.ByID && l.turn%2 == 0 {
		pick = -1
		for pick+1 < len(owners) && bytes.Compare(owners[pick+1].Range.From, q.Key) < 0 {
			pick++
		}
	}
	if pick >= 0 {
		if known := d.find(owners[pick].Shard); known != nil {
			sh = known
		}
	}
	if len(sh.cluster.peers) == 0 {
		return nil
	}
	return sh.cluster.peers[l.jitter.IntN(len(sh.cluster.peers))]
}

func (l *locator) onLocations(body []byte) {
	answer, err := wire.ParseLocations(body)
	if err != nil || answer.Client != l.sealer.Sender() {
		return
	}
	d := &l.dispatcher
	l.heardAt = l.now
	for _, location := range answer.List {
		if sh := d.shards[location.Shard]; sh != nil {
			sh.cluster.noteAddresses(location.Members)
			sh.cluster.relocated(&location) // even a cluster that was never split may have moved
		}
		if location.Generation > 0 && d.table.Merge(location) {
			d.sharded, d.changed, l.dueAt = true, true, l.now
		}
	}
}

func (l *locator) trouble() string {
	switch {
	case l.heardAt == 0 || l.now-l.heardAt > 4*maxProbe:
		return l.dispatcher.active[0].cluster.trouble()
	case l.last.ByID:
		return fmt.Sprintf("no host knows where shard %d is", l.last.Shard)
	}
	return fmt.Sprintf("no shard serves the key %.64q: a split or a merge there has yet to finish", l.last.Key)
}
