package sim

import (
	"syscall"

	"github.com/cespare/xxhash/v2"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

// auditor checks, as they happen, what replicas send and what they store.
type auditor struct {
	world   *world
	leaders map[inLog]uint16 // by term
	states  map[inLog]logState
	// sum runs over the chunks of an entry, which are sent in a row.
	sum uint32
	// relayed has what leaders have sent down chains.
	relayed map[relayed]bool
	// moments is nil unless copies from the feed are to be checked.
	moments *moments
}

type inLog struct {
	shard  uint16
	log    int
	number uint64
}

// logState is a log's keys once it has applied some index.
type logState struct {
	term, digest uint64
	replica      uint16
}

func newAuditor(w *world) auditor {
	return auditor{world: w, leaders: map[inLog]uint16{}, states: map[inLog]logState{}, relayed: map[relayed]bool{}}
}

func (a *auditor) sent(d *datagram) {
	a.world.reach(followerRead, d.kind() == wire.KindIndex)
	if m, chunk, ok := d.peer(wire.KindRaft); ok {
		a.sentMessage(d, &wire.Bundled{Log: d.log(), Peer: m, Data: chunk})
	} else if d.kind() == wire.KindBundle {
		messages, _ := wire.ParseBundle(nil, d.data[wire.HeaderSize:])
		for i := range messages {
			a.sentMessage(d, &messages[i])
		}
	}
}

func (a *auditor) sentMessage(d *datagram, m *wire.Bundled) {
	if d.from.node >= firstClient {
		return
	}
	if m.Type == wire.TypeRelay {
		a.sentRelay(d, m)
	}
	kind := pb.MessageType(m.Type)
	leads := kind == pb.MsgApp || kind == pb.MsgHeartbeat
	elects := kind == pb.MsgVote || kind == pb.MsgVoteResp && m.Flags&wire.PeerReject == 0
	if (leads || elects) && m.Flags&wire.PeerCatchUp != 0 {
		a.world.failf("replica %d has lost state of log %d, and yet sends %v", d.from.node, m.Log, kind)
	}
	if !leads {
		return
	}
	term := inLog{d.shard(), m.Log, m.Term}
	if other, known := a.leaders[term]; !known {
		a.leaders[term] = d.from.node
	} else if other != d.from.node {
		a.world.failf("replicas %d and %d both lead log %d in term %d", other, d.from.node, m.Log, m.Term)
	}
	a.checkPayload(d, m)
}

func (a *auditor) checkPayload(d *datagram, m *wire.Bundled) {
	if m.Chunk == 0 {
		a.sum = 0
	}
	if a.sum = host.Checksum(a.sum, m.Data); m.Chunk+1 == m.Chunks && a.sum != m.Sum {
		a.world.failf("replica %d passes on entry %d of log %d with damage", d.from.node, m.Index+1, m.Log)
	}
}

func (a *auditor) applied(at inLog, s logState) {
	other, known := a.states[at]
	if !known {
		a.states[at] = s
	} else if other.term != s.term || other.digest != s.digest {
		a.world.failf("replicas differ at index %d of log %d of shard %d: %+v, but earlier %+v", at.number, at.log, at.shard, s, other)
	}
}

// rarePath is a code path that only faults lead to. If a large set of seeds misses one, the faults
// have become too mild, and the test fails.
type rarePath string

const (
	checkpointInstalled rarePath = "a checkpoint is installed"
	engineReopened      rarePath = "an engine fails and reopens"
	gangAborted         rarePath = "a gang aborts"
	requestRepeated     rarePath = "a request is logged twice"
	sessionExpired      rarePath = "a session expires"
	requestRewound      rarePath = "a half-sent request is rewound"
	clientRefused       rarePath = "a client is told to back off"
	entryMended         rarePath = "an entry is mended"
	stateLost           rarePath = "a replica rejoins"
	replicaRemoved      rarePath = "a replica is removed"

	childCloned      rarePath = "a shard is cloned"
	childCopied      rarePath = "a replica that missed a split copies the child"
	shardMoved       rarePath = "a replica is placed on another host"
	shardDeleted     rarePath = "a merged shard is deleted"
	hostReplaced     rarePath = "a lost host is replaced"
	ringKept         rarePath = "a ring waits in its shard's folder"
	settlerCommitted rarePath = "a settler commits a transaction"
	settlerAborted   rarePath = "a settler aborts a transaction"
)

// reach records that the run has taken a path, if reached is true.
func (w *world) reach(r rarePath, reached bool) {
	if reached {
		w.reached[r] = true
	}
}

// auditedStore reports each log's keys to the auditor after every write, and fails when told to.
type auditedStore struct {
	*memstore.Store
	process    *process
	shard      uint16
	logs       int
	hashes     map[string]uint64
	digests    wire.Vector
	checkpoint *memstore.Store
}

func newAuditedStore(p *process, kept *memstore.Store, shard uint16, logs int) *auditedStore {
	s := &auditedStore{Store: kept, process: p, shard: shard, logs: logs}
	s.rehash()
	return s
}

func (s *auditedStore) rehash() {
	s.hashes, s.digests = map[string]uint64{}, wire.Vector{}
	s.process.world.must(s.Scan(store.Keys, nil, nil, func(key, value []byte) bool {
		s.set(key, hashPair(key, value))
		return true
	}))
}

func hashPair(key, value []byte) uint64 { return (xxhash.Sum64(key) | 1) * xxhash.Sum64(value) }

func (s *auditedStore) set(key []byte, hash uint64) {
	s.digests[wire.LogOf(key, s.logs)] += hash - s.hashes[string(key)]
	s.hashes[string(key)] = hash
}

func (s *auditedStore) attempt() error {
	if s.process.step(); s.process.failStore {
		s.process.failStore = false
		return syscall.EIO
	}
	return nil
}

func (s *auditedStore) Write(b *store.Batch) error {
	if err := s.attempt(); err != nil {
		return err
	}
	w := s.process.world
	w.must(s.Store.Write(b))
	if storeless, _ := state.IsWitness(s.Store); storeless {
		return nil
	}
	ranged := false
	for c := range b.Changes() {
		switch {
		case c.Family != store.Keys:
		case c.Kind == store.Put:
			s.set(c.Key, hashPair(c.Key, c.Value))
		case c.Kind == store.Delete:
			s.set(c.Key, 0)
		default:
			ranged = true
		}
	}
	if ranged {
		s.rehash()
	}
	if w.auditor.moments != nil {
		w.auditor.moments.observe(s)
	}
	positions, err := apply.ReadApplied(s.Store, s.logs)
	w.must(err)
	for log, at := range positions {
		w.auditor.applied(inLog{s.shard, log, at.Index}, logState{at.Term, s.digests[log], s.process.id})
	}
	return nil
}

func (s *auditedStore) Flush() error {
	if err := s.attempt(); err != nil {
		return err
	}
	return s.Store.Flush()
}

func (s *auditedStore) Checkpoint(string) error {
	s.checkpoint = s.Clone()
	return nil
}

// digest covers all of a store, in every family.
func digest(w *world, s store.Reader) (sum uint64) {
	for family := range store.Families {
		w.must(s.Scan(family, nil, nil, func(key, value []byte) bool {
			sum = sum*31 + hashPair(key, value)
			return true
		}))
	}
	return sum
}
