package state

import (
	"errors"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// blindOps never read, never fail and have no result, so a lane can run them.
	blindOps wire.CodeSet = 1<<wire.OpReplicate | 1<<wire.OpPut | 1<<wire.OpDelete | 1<<wire.OpDeleteRange | 1<<wire.OpTick |
		1<<wire.OpPutExpiring | 1<<wire.OpSetDeadline
	// cachedOps read nothing but their stream's description, so a lane can run them if that is cached.
	cachedOps wire.CodeSet = 1<<wire.OpAppend | 1<<wire.OpFence | 1<<wire.OpRetain | 1<<wire.OpDrop
	// selfBounded ops have taken effect by the time that they return Data, and see to its size themselves.
	selfBounded wire.CodeSet = 1<<wire.OpFence | 1<<wire.OpPrepare
	// quickBytes is the largest request worth a lane's time.
	quickBytes = 128 << 10
)

// Request executes a request of the current entry, if it is the next of its session, and
// fills in the answer, whose Data is valid until the next call. It reports false if the
// client has already acknowledged that answer, so that it need not be sent.
func (s *State) Request(req *wire.Request, answer *wire.Answer, mayBlock bool) (wanted bool, err error) {
	invariant.Assert(s.entry.logs != 0, "a request is executed within an entry")
	if req.Routed && s.Level() < wire.Level2 {
		return false, nil // the first release skips it as malformed
	}
	*answer = wire.Answer{Log: s.entry.log, ID: req.Session, Seq: req.Seq}
	sessions := &s.logs[s.entry.log].sessions
	session, turn := sessions.classify(req, s.entry.index, answer)
	if session != nil && turn != turnNext {
		sessions.touch(session) // a client that retries is still there
	}
	switch turn {
	case turnRepeat, turnForgotten:
		s.stats.Duplicates++
		answer.Aux = s.toldTime()
		return turn == turnRepeat, nil
	case turnRefused:
		if answer.Status == wire.StatusExpired {
			s.stats.Expired++
		}
		return true, nil
	case turnNext:
	}
	if !req.More {
		if err := s.execute(session, req, answer, mayBlock); err != nil {
			return false, err
		}
		if answer.Status == wire.StatusBusy {
			// It met a lock, or came too early for the feed. It keeps its seq, so that the session's later requests wait behind it.
			if session != nil {
				sessions.touch(session)
			}
			return true, nil
		}
		answer.Aux = s.toldTime()
	}
	sessions.record(s.batch, session, req, s.entry.index, answer)
	return true, nil
}

// execute runs a request whose last piece has come.
func (s *State) execute(session *session, req *wire.Request, answer *wire.Answer, mayBlock bool) error {
	ops, size := req.Body, uint64(len(req.Body))
	if session != nil && session.pieces > 0 {
		if size += session.size; size > quickBytes && !mayBlock {
			return ErrWouldBlock
		}
		ops = append(session.joined, ops...) // joined keeps its length, so ErrWouldBlock leaves no trace
	}
	if answer.Status, answer.Data = s.misrouted(req); answer.Status != wire.StatusDone {
		return nil
	}
	sum, err := s.check(ops, size, req.Mask)
	if err == nil {
		err = req.Marks.Check(sum.Codes)
	}
	if err != nil {
		answer.Status, answer.Data = wire.StatusInvalid, []byte(err.Error())
		return nil //nolint:nilerr // the client's error, not the replica's
	}
	if s.unordered(sum.Codes) {
		answer.Status = wire.StatusBusy
		return nil
	}
	if s.marks = req.Marks; s.progress.sharded() {
		if answer.Status, answer.Data = s.admit(req, ops, sum.Codes); answer.Status != wire.StatusDone {
			return nil
		}
	}
	quick := blindOps | cachedOps
	if s.journal.anyDeclared.Load() {
		quick = blindOps // a read that is declared damaged asks the peers, even for what is cached
	}
	if !mayBlock && (sum.Codes&^quick != 0 && !s.blindSteps(ops) || !s.streams.holdsAll(ops, &sum)) {
		return ErrWouldBlock
	}
	if s.results.Len() > quickBytes {
		s.results = wire.ResultWriter{}
	}
	s.results.Reset()
	if err := s.run(ops); err != nil {
		return err
	}
	s.capture()
	s.finishStreams()
	s.capture()
	answer.Data = s.results.Bytes()
	return nil
}

// check validates ops. They may touch only the logs that order this entry: in any other,
// replicas would apply them at different places among that log's own entries.
func (s *State) check(ops []byte, size uint64, mask wire.Mask) (wire.Summary, error) {
	if size > wire.MaxBatch {
		return wire.Summary{}, fmt.Errorf("a batch of %d bytes is over the limit of 8 MiB", size)
	}
	sum, err := wire.CheckWrite(ops, len(s.logs), s.Level())
	if ordered := (mask | 1<<s.entry.log) & s.entry.logs; sum.Logs&^ordered != 0 {
		return wire.Summary{}, fmt.Errorf("the operations touch logs %b, outside the request's mask %b", sum.Logs, ordered)
	}
	return sum, err
}

// run executes checked ops, command by command. If an op fails, the rest of its command is
// skipped and the changes so far are taken back. A command may be divided into parts, which
// fail separately, unless the cause is that the results have grown too large.
func (s *State) run(ops []byte) error {
	var (
		op            wire.Op
		last          wire.Outcome // in the current command or part
		overflow      bool
		counts        = &s.progress.logs[s.entry.log].counts
		command, part savepoint
	)
	for i := 0; len(ops) > 0; i++ {
		ops, _ = op.Cut(ops)
		switch {
		case !op.Chained:
			s.capture()
			// An op that fails has changed nothing, so only a chain needs a way back.
			last = wire.OK
			if s.streams.beginCommand(wire.StartsChained(ops)) {
				command = s.savepoint(counts)
				part = command
			}
		case op.StartsPart() && last != wire.TooLarge:
			last, part = wire.OK, s.savepoint(counts)
		case last.Failed():
			continue
		}
		if blindOps.Has(op.Code) {
			s.writeBlind(&op, counts)
			continue
		}

		result := wire.Result{Outcome: wire.TooLarge}
		// Once the results are full, ops fail unexecuted. A Machine's command still runs,
		// because its client takes TooLarge to mean that only the result was lost.
		if !overflow || op.Code == wire.OpCommand {
			var err error
			if result, err = s.step(&op, counts); err != nil {
				if !errors.Is(err, host.ErrDamaged) {
					return err
				}
				result = wire.Result{Outcome: wire.Damaged} // every replica fails this op; see read
			}
		}
		if len(result.Data) > 0 && s.results.Len()+len(result.Data) > wire.MaxResults && !selfBounded.Has(op.Code) {
			result = wire.Result{Outcome: wire.TooLarge}
		}
		s.results.Add(i, result)
		overflow = result.Outcome == wire.TooLarge || s.results.Len() > wire.MaxResults
		if last = result.Outcome; last.Failed() && op.Chained {
			back := part
			if last == wire.TooLarge {
				back = command
			}
			s.goBack(back, counts)
			s.streams.undoCommand()
		}
	}
	return nil
}

// savepoint is where a failure goes back to.
type savepoint struct {
	batch     store.Mark
	counts    wire.Counts
	highBytes uint64
}

func (s *State) savepoint(counts *wire.Counts) savepoint {
	s.overlay.savepoint, s.deadlines.savepoint = s.batch.Len(), s.batch.Len()
	return savepoint{s.batch.Mark(), *counts, s.progress.highBytes}
}

func (s *State) goBack(to savepoint, counts *wire.Counts) {
	s.batch.Truncate(to.batch)
	s.overlay.truncate(s.batch)
	s.deadlines.truncate(s.batch)
	*counts, s.progress.highBytes = to.counts, to.highBytes
}

// step executes an op that may read, fail or have a result.
func (s *State) step(op *wire.Op, counts *wire.Counts) (wire.Result, error) {
	switch op.Code {
	case wire.OpAppend, wire.OpFence, wire.OpTrim, wire.OpRetain, wire.OpDrop:
		return s.stepStream(op, counts)
	case wire.OpSnapshot:
		s.leases = append(s.leases, Lease{ID: s.entry.index, Nonce: op.ID, Time: s.progress.logs[0].clock, Millis: op.Millis})
		return wire.Result{Number: s.entry.index}, nil
	case wire.OpRenew:
		s.leases = append(s.leases, Lease{Renewal: true, ID: op.ID, Time: s.progress.logs[0].clock, Millis: op.Millis})
		return wire.Result{}, nil
	case wire.OpCommand:
		if s.cfg.Machine == nil {
			return noMachine, nil
		}
		return wire.Result{Data: s.cfg.Machine.Apply(wire.LogOf(op.Key, len(s.logs)), op.Value)}, nil
	case wire.OpPrepare:
		return s.prepare(op, counts)
	case wire.OpDecide:
		return s.decide(op)
	case wire.OpFinish:
		return s.finish(op)
	case wire.OpInquire:
		return s.inquire(op), nil
	case wire.OpForget:
		return s.forget(op), nil
	case wire.OpYield:
		return s.yield(op), nil
	case wire.OpShed:
		defer s.skipCapture() // rows that change shards have not changed
		return s.shed(op)
	case wire.OpAbsorb:
		defer s.skipCapture()
		return s.absorb(op), nil
	case wire.OpExtend:
		return s.extend(op)
	case wire.OpSetMap:
		return s.setMap(op), nil
	default:
		return s.stepKey(op)
	}
}

var noMachine = refusal("the cluster has no custom state machine")

func refusal(reason string) wire.Result {
	return wire.Result{Outcome: wire.Refused, Data: []byte(reason)}
}
