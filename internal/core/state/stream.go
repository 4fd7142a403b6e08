package state

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// stepStream executes an op that changes a stream.
func (s *State) stepStream(op *wire.Op, counts *wire.Counts) (wire.Result, error) {
	st, err := s.useStream(op.Key)
	if err != nil {
		return wire.Result{}, err
	}
	if !st.exists {
		st.Birth = s.progress.birthBase + s.progress.Applied[st.log] // in case this op makes it
	}
	switch {
	case op.Code == wire.OpFence:
		log := &s.progress.logs[st.log]
		log.epochs++
		st.exists, st.Epoch = true, s.progress.epochBase+log.epochs
		return wire.Result{Number: st.Epoch, Data: st.Append(nil)}, nil
	case op.Epoch != st.Epoch && (op.Epoch != 0 || op.Code == wire.OpAppend):
		return wire.Result{Outcome: wire.Fenced, Number: st.Epoch}, nil
	case op.Code == wire.OpAppend:
		return s.appendRecords(st, op, counts), nil
	case op.Code == wire.OpRetain:
		return s.retain(st, op), nil
	case !st.exists:
		return wire.Result{Outcome: wire.NoStream}, nil
	case op.Code == wire.OpTrim:
		return wire.Result{}, s.trim(st, min(op.Offset, st.Next))
	}
	invariant.Assert(op.Code == wire.OpDrop, "every op that changes a stream has a case in stepStream")
	s.deleteChunks(st, st.Next)
	st.streamState = streamState{open: openRecords{data: st.open.data[len(st.open.data):]}}
	return wire.Result{}, nil
}

func (s *State) appendRecords(st *stream, op *wire.Op, counts *wire.Counts) wire.Result {
	first := st.Next
	if op.Flag && op.Offset != first {
		return wire.Result{Outcome: wire.WrongOffset, Number: first}
	}
	count, size := st.open.add(op.Value)
	if st.First == first {
		st.oldest = s.progress.logs[st.log].clock
	}
	st.exists, st.Next, st.Bytes, st.written = true, first+count, st.Bytes+size, st.written+size
	counts.Appends += count
	return wire.Result{Number: first}
}

// closeChunks moves a stream's open records to the batch, as chunks. It leaves out those
// that the same request has already trimmed away.
func (s *State) closeChunks(st *stream) {
	first, position := st.Next-st.open.count, st.written-st.open.size
	for from, to := range st.open.chunks {
		c := chunk{
			first: first + from.count, end: first + to.count, position: position + from.size,
			time: s.progress.logs[st.log].clock, records: st.open.data[from.at:to.at],
		}
		if c.end > st.First {
			st.unwritten = append(st.unwritten, unwrittenChunk{end: c.end, at: s.batch.Mark()})
			s.key, s.value = chunkKey(s.key[:0], st.name, c.end), c.append(s.value[:0])
			s.batch.Put(store.Streams, s.key, s.value)
		}
	}
	st.open = openRecords{}
}

// deleteChunks deletes the chunks that lie wholly below an offset.
func (s *State) deleteChunks(st *stream, below uint64) {
	if below > st.First {
		s.batch.DeleteRange(store.Streams, chunkKey(nil, st.name, st.First+1), chunkKey(nil, st.name, below+1))
	}
}

func (s *State) trim(st *stream, below uint64) error {
	if below <= st.First {
		return nil
	}
	err := s.trimTo(st, below, func() (record, error) { return s.locate(st, below) })
	if err == nil {
		st.open.split()
	}
	return err
}

// trimTo trims a stream to the record that find returns, which is at or after
// from. The whole search counts as one read in the Journal, so that a peer with a damaged
// chunk can skip it. Its result is where the stream now starts:
//
//	offset varint | position varint | time varint
func (s *State) trimTo(st *stream, from uint64, find func() (record, error)) error {
	value, _, err := s.read(func() ([]byte, bool, error) {
		start, err := find()
		return wire.AppendVarints(nil, start.offset, start.position, start.time), true, err
	})
	if err != nil {
		return err
	}
	d := wire.NewDecoder(value)
	offset, position, time := d.Varint(), d.Varint(), d.Varint()
	if d.Err() != nil || offset < from || offset > st.Next || position > st.written {
		return fmt.Errorf("%w: stream %q has an impossible trim point", ErrUnrecalled, st.name)
	}
	s.deleteChunks(st, offset)
	st.First, st.Bytes, st.oldest = offset, st.written-position, time
	return nil
}
