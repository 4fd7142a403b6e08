package state

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/shard/locks"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A shard's part in two-phase commit. Each step is a cut, so all logs agree on the locks.

const (
	// preparable is the ops that a batch can hold.
	preparable wire.CodeSet = 1<<wire.OpPut | 1<<wire.OpDelete | 1<<wire.OpDeleteRange | 1<<wire.OpIncrement |
		1<<wire.OpAbsent | 1<<wire.OpPresent | 1<<wire.OpEqual | 1<<wire.OpGet | 1<<wire.OpExists | 1<<wire.OpAppend |
		1<<wire.OpPutExpiring | 1<<wire.OpExpire | 1<<wire.OpTTL
	// maxPrepareResults has room for results that are full, and for a TooLarge from every op after that.
	maxPrepareResults = wire.MaxResults + 3*wire.MaxOps
	// maxDecisions is where a home stops taking transactions, until some are forgotten.
	maxDecisions = 1 << 16
)

var (
	locked = wire.Result{Outcome: wire.Locked}
	// stuck closes no gate, since holding others off would not free the lock.
	stuck     = wire.Result{Outcome: wire.Locked, Number: 1}
	outOfDate = wire.Result{Outcome: wire.ConditionFailed}
)

func transactionKey(tag byte, id uint64) []byte { return be.AppendUint64([]byte{tag}, id) }

// blindSteps reports whether checked ops are all steps of small transactions that read nothing, so that a lane can run them.
func (s *State) blindSteps(ops []byte) bool {
	var op wire.Op
	for size := 0; len(ops) > 0; {
		var nested []byte
		switch ops, _ = op.Cut(ops); op.Code {
		case wire.OpPrepare:
			nested = op.Value
		case wire.OpDecide, wire.OpFinish:
			if x := s.locks.Find(op.ID); x != nil {
				nested = x.Effects
			}
		case wire.OpForget:
		default:
			return false
		}
		if size += len(nested); size > quickBytes {
			return false
		}
		if sum, err := wire.CheckWrite(nested, len(s.logs), s.Level()); err != nil || sum.Codes&^blindOps != 0 {
			return false
		}
	}
	return true
}

// prepare locks what a transaction names, runs its ops, and keeps their effects aside. It holds the
// locks even if the ops fail, so that the client learns of a failure from one state of all shards.
func (s *State) prepare(op *wire.Op, counts *wire.Counts) (wire.Result, error) {
	intent, err := wire.ParseIntent(op.Key)
	if err != nil {
		return refusal("the intent is malformed"), nil //nolint:nilerr // the client's error, not the replica's
	}
	if shard := &s.progress.shard; !s.progress.sharded() || intent.Generation != shard.Generation || shard.Retired {
		return wire.Result{Outcome: wire.Moved, Data: shard.Append(nil)}, nil
	}
	ranges, freezes, err := s.rangesToLock(&intent, op.Value)
	if err != nil {
		return refusal(err.Error()), nil
	}
	x := locks.Transaction{
		Prepared: wire.Prepared{ID: op.ID, Time: s.now(), Writes: intent.Writes, Home: intent.Home, Patience: intent.Patience},
		Clock:    s.entry.expiry,
		Ranges:   ranges,
	}
	switch earlier := s.locks.Find(op.ID); {
	case intent.Amends != (earlier != nil):
		return outOfDate, nil
	case intent.Amends:
		if earlier.Writes != x.Writes || slices.ContainsFunc(ranges, func(r wire.Range) bool { return !earlier.Covers(r) }) {
			return refusal("an amendment names what its transaction has not locked"), nil
		}
		// Its keys are as they were, and so are their deadlines.
		x.Prepared, x.Clock, x.Ranges, s.entry.judge = earlier.Prepared, earlier.Clock, earlier.Ranges, earlier.Clock
		defer func() { s.entry.judge = s.entry.expiry }()
	default:
		if refused := s.tryLock(&x, freezes); refused.Outcome.Failed() {
			return refused, nil
		}
		if free, err := s.unpinned(&x); !free || err != nil {
			return locked, err
		}
	}

	var results []byte
	if results, x.Effects, err = s.rehearse(op.Value, counts); err != nil {
		return wire.Result{}, err
	}
	s.leaveStreams()
	if s.results.Len()+len(results) > maxPrepareResults || intent.Brief && len(results) > wire.BriefResults {
		return wire.Result{Outcome: wire.TooLarge}, nil
	}
	s.setLocks(s.locks.With(&x))
	s.batch.Put(store.Meta, transactionKey(tagPrepared, x.ID), x.Append(nil))
	return wire.Result{Number: x.Time, Data: results}, nil
}

// tryLock says whether a new transaction may have its locks now.
func (s *State) tryLock(x *locks.Transaction, freezes bool) wire.Result {
	if s.locks.Full() || s.heldOff(&x.Prepared) || x.Writes && s.progress.decisions >= maxDecisions {
		return locked
	}
	writers := &s.progress.gates.writers
	switch rival := s.locks.Conflicting(x.Ranges, x.Writes, s.now()); {
	case rival == nil:
		writers.openFor(x.ID)
		s.readersGate().openFor(x.ID)
		return wire.Result{}
	case rival.Overdue(s.now()):
		return stuck
	case freezes:
		writers.close(s.clock(), x.ID)
	case !rival.Writes:
		s.readersGate().close(s.clock(), x.ID)
	}
	return locked
}

// rangesToLock checks a transaction's ops, and returns what they name. The error is for the client.
func (s *State) rangesToLock(intent *wire.Intent, ops []byte) (ranges []wire.Range, freezes bool, err error) {
	sum, err := wire.CheckWrite(ops, len(s.logs), s.Level())
	freezes = sum.Codes == 1<<wire.OpSnapshot
	switch {
	case err != nil:
		return nil, false, err
	case intent.Writes && s.marks&wire.ReadOnly != 0:
		return nil, false, wire.ErrReadOnly
	case !freezes && sum.Codes&^preparable != 0, !intent.Writes && !sum.Codes.Harmless(), wire.StartsChained(ops):
		return nil, false, errUnpreparable
	case freezes && !s.progress.shard.Range.Covers(intent.Freeze):
		return nil, false, errOutsideShard
	case freezes:
		return []wire.Range{intent.Freeze}, true, nil
	}
	var op wire.Op
	for rest := ops; len(rest) > 0; {
		if rest, _ = op.Cut(rest); !s.serves(&op) {
			return nil, false, errOutsideShard
		}
	}
	return locks.Of(ops), false, nil
}

// rehearse runs ops and takes them back. It returns their results, and one command with the same
// effect. That reads no key, so its commit cannot fail for any reason that the rehearsal did not meet.
func (s *State) rehearse(ops []byte, counts *wire.Counts) (results, effects []byte, err error) {
	streams, err := s.saveNamedStreams(ops)
	if err != nil {
		return nil, nil, err
	}
	before := s.savepoint(counts)
	if results, err = s.runNested(ops); err != nil {
		return nil, nil, err
	}
	var previous wire.Op
	add := func(op wire.Op) {
		op.Chained = len(effects) > 0
		effects, previous = op.Append(effects), op
	}
	for c, next, ok := s.batch.Next(before.batch); ok; c, next, ok = s.batch.Next(next) {
		if c.Family == store.Keys {
			add(wire.Op{Code: codeOfChange(c.Kind), Key: c.Key, Value: c.Value})
		} else if op, needed := deadlineEffect(c, &previous); needed {
			add(op)
		}
	}
	for _, saved := range streams {
		st := saved.stream
		if records := st.open.data[len(saved.state.open.data):]; len(records) > 0 || st.exists != saved.state.exists {
			add(wire.Op{Code: wire.OpAppend, Key: st.name, Value: records, Epoch: st.Epoch})
		}
		st.streamState = saved.state
	}
	s.goBack(before, counts)
	return results, effects, nil
}

func codeOfChange(kind store.Kind) wire.Code {
	switch kind {
	case store.Delete:
		return wire.OpDelete
	case store.DeleteRange:
		return wire.OpDeleteRange
	case store.Put:
	}
	return wire.OpPut
}

// saveNamedStreams returns the streams that ops append to, as they are now.
func (s *State) saveNamedStreams(ops []byte) (saved []savedStream, err error) {
	var op wire.Op
	seen := map[*stream]bool{}
	for len(ops) > 0 {
		if ops, _ = op.Cut(ops); op.Code != wire.OpAppend {
			continue
		}
		st, err := s.useStream(op.Key)
		if err != nil {
			return nil, err
		}
		if !seen[st] {
			seen[st], saved = true, append(saved, savedStream{st, st.streamState})
		}
	}
	return saved, nil
}

// runNested runs ops from inside another, and returns their results.
func (s *State) runNested(ops []byte) ([]byte, error) {
	outer := s.results
	defer func() { s.results, s.feed.nested = outer, false }()
	s.results, s.feed.nested = wire.ResultWriter{}, true
	err := s.run(ops)
	return s.results.Bytes(), err
}

// decide commits a transaction, for good. Only now may any shard apply it.
func (s *State) decide(op *wire.Op) (wire.Result, error) {
	x := s.locks.Find(op.ID)
	if x == nil || !x.Writes || x.Home != s.progress.shard.ID || op.Offset <= s.progress.abortedThrough {
		return outOfDate, nil
	}
	// It has one time in all its shards, after all its prepares.
	s.passTime(max(op.Epoch, x.Time))
	at := cmp.Or(s.decisions[op.ID], s.now())
	s.decisions[op.ID] = at
	s.progress.decisions = uint64(len(s.decisions))
	s.batch.Put(store.Meta, transactionKey(tagDecision, op.ID), append(be.AppendUint64(nil, at), op.Value...))
	// If its own part meets damage it stays prepared, and is finished later as any other is.
	_, err := s.commit(x, at)
	return wire.Result{Number: at}, err
}

// finish ends a transaction's part here. Found tells one that only read that its locks held until now.
func (s *State) finish(op *wire.Op) (wire.Result, error) {
	x := s.locks.Find(op.ID)
	switch {
	case x == nil || !op.Flag && x.Time > op.Offset:
		// An abort names a time because the client may have prepared again since, and gone on to commit.
		return wire.Result{Outcome: wire.Missing}, nil
	case x.Writes && s.marks&wire.ReadOnly != 0:
		return refusal(wire.ErrReadOnly.Error()), nil
	case s.decisions[x.ID] != 0:
		return s.commit(x, s.decisions[x.ID])
	case op.Flag:
		return s.commit(x, op.Offset)
	}
	s.release(x)
	result := lookupResult(nil, !x.Lapsed(s.now()))
	result.Number = s.now()
	return result, nil
}

// commit applies a transaction's part. In the feed that is at the time of its decision, which may have
// passed here: its prepare has held the resolved time back.
func (s *State) commit(x *locks.Transaction, at uint64) (wire.Result, error) {
	data, err := s.runNested(x.Effects)
	if err != nil {
		return wire.Result{}, err
	}
	var op wire.Op
	for rest, results := x.Effects, wire.NewResults(data); len(data) > 0 && len(rest) > 0; {
		rest, _ = op.Cut(rest)
		if result := results.Next(); result.Outcome.Failed() {
			s.leaveStreams()
			return result, nil // no replica can read a stream's description; all of it has been taken back
		}
	}
	if x.Writes {
		at = max(min(at, latestTime), x.Time+1)
		if s.finishStreams(); s.feed.on {
			s.captureAt(at, max(x.ID, 1))
		}
		s.passTime(max(at, s.now()))
	}
	s.release(x)
	return wire.Result{Outcome: wire.Found}, nil
}

// leaveStreams ends the use of streams whose changes have been taken back. Their descriptions stay out of
// the feed, where they might follow those of the transaction's commit.
func (s *State) leaveStreams() {
	s.finishStreams()
	s.skipCapture()
}

func (s *State) release(x *locks.Transaction) {
	s.setLocks(s.locks.Without(x.ID))
	s.batch.Delete(store.Meta, transactionKey(tagPrepared, x.ID))
}

func (s *State) setLocks(table locks.Table) {
	s.locks, s.progress.locks, s.changed = table, table.Version, true
}

// inquire tells a participant whether to commit. If there is no decision, there must never be one
// that counts on that prepare. One rising time records every such abort, and so needs no cleaning up.
// It also refuses other transactions that have been waiting as long; their clients start again.
func (s *State) inquire(op *wire.Op) wire.Result {
	switch {
	case !s.progress.sharded():
		return refusal("the cluster has only one shard")
	case s.decisions[op.ID] != 0:
		return wire.Result{Outcome: wire.Found, Number: s.decisions[op.ID]}
	}
	s.progress.abortedThrough = max(s.progress.abortedThrough, op.Offset)
	s.passTime(op.Offset)
	return wire.Result{Outcome: wire.Missing}
}

// forget drops a decision. The sender has seen every other participant finish.
func (s *State) forget(op *wire.Op) wire.Result {
	if s.locks.Find(op.ID) != nil {
		return locked // its own part still needs it
	}
	if s.decisions[op.ID] != 0 {
		delete(s.decisions, op.ID)
		s.progress.decisions = uint64(len(s.decisions))
		s.batch.Delete(store.Meta, transactionKey(tagDecision, op.ID))
	}
	return wire.Result{}
}

// Locks returns the transactions that are prepared.
func (s *State) Locks() locks.Table { return s.locks }

func (s *State) loadTransactions() error {
	s.decisions = map[uint64]uint64{}
	err := scanMeta(s.cfg.Store, []byte{tagPrepared}, "prepared transaction", func(_, value []byte) bool {
		x, err := locks.Parse(value)
		s.locks = s.locks.With(x)
		return err == nil
	})
	if s.locks.Version = s.progress.locks; err != nil {
		return err
	}
	err = scanDecisions(s.cfg.Store, func(d wire.Decision) bool {
		s.decisions[d.ID] = d.Time
		return true
	})
	if err == nil && uint64(len(s.decisions)) != s.progress.decisions {
		return malformed(fmt.Sprintf("list of %d decisions", s.progress.decisions))
	}
	return err
}

func scanDecisions(r store.Reader, visit func(wire.Decision) bool) error {
	return r.Scan(store.Meta, []byte{tagDecision}, []byte{tagDecision + 1}, func(key, value []byte) bool {
		const keySize = 1 + 8
		return len(key) == keySize && len(value) >= 8 &&
			visit(wire.Decision{ID: be.Uint64(key[1:]), Time: be.Uint64(value), Participants: wire.ParseShards(value[8:])})
	})
}
