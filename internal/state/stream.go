package state

import (
	"fmt"

	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// stepStream executes an op that changes a stream.
func (s *State) stepStream(op *wire.Op, counts *wire.Counts) (wire.Result, error) {
	st, err := s.useStream(op.Key)
	if err != nil {
		return wire.Result{}, err
	}
	if !st.exists {
		st.Birth = s.progress.Applied[st.log] // in case this op makes it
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
	s.deleteChunks(st, st.Next)
	st.streamState = streamState{open: st.open[len(st.open):]}
	return wire.Result{}, nil
}

func (s *State) appendRecords(st *stream, op *wire.Op, counts *wire.Counts) wire.Result {
	first := st.Next
	if op.Flag && op.Offset != first {
		return wire.Result{Outcome: wire.WrongOffset, Number: first}
	}
	var count, size uint64
	for records := wire.Records(op.Value); len(records) > 0; count++ {
		data, _ := records.Next()
		size += uint64(len(data))
	}
	if st.First == first {
		st.oldest = s.progress.logs[st.log].clock
	}
	st.exists, st.open = true, append(st.open, op.Value...)
	st.Next, st.openCount = first+count, st.openCount+count
	st.Bytes, st.written, st.openBytes = st.Bytes+size, st.written+size, st.openBytes+size
	counts.Appends += count
	return wire.Result{Number: first}
}

// closeChunks moves a stream's open records to the batch.
func (s *State) closeChunks(st *stream) {
	for st.openCount > 0 {
		c := chunk{
			first: st.Next - st.openCount, end: st.Next, position: st.written - st.openBytes,
			time: s.progress.logs[st.log].clock, records: st.open,
		}
		size := st.openBytes
		if len(st.open) > chunkBytes {
			rest := c.records
			for c.end, size = c.first, 0; len(rest) > 0 && len(st.open)-len(rest) < chunkBytes; c.end++ {
				data, _ := rest.Next()
				size += uint64(len(data))
			}
			c.records = c.records[:len(st.open)-len(rest)]
		}
		st.fresh = append(st.fresh, freshChunk{end: c.end, at: s.batch.Mark()})
		s.key, s.value = chunkKey(s.key[:0], st.name, c.end), c.append(s.value[:0])
		s.batch.Put(store.Streams, s.key, s.value)
		st.open, st.openCount, st.openBytes = st.open[len(c.records):], st.Next-c.end, st.openBytes-size
	}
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
	return s.trimFrom(st, below, func(record) bool { return true })
}

// trimFrom trims a stream to the first record, from an offset on, that keep
// accepts. The search is one read, whose result is where the stream now starts:
//
//	offset varint | position varint | time varint
func (s *State) trimFrom(st *stream, from uint64, keep func(record) bool) error {
	// An op that fails must leave nothing changed.
	before, mark := st.streamState, s.batch.Mark()
	s.closeChunks(st)
	value, _, err := s.read(func() ([]byte, bool, error) {
		start, err := s.seek(st, from, keep)
		return wire.AppendVarints(nil, start.offset, start.position, start.time), true, err
	})
	if err != nil {
		st.streamState = before
		s.batch.Truncate(mark)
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

// seek returns the first record that keep accepts, or the place after the last.
func (s *State) seek(st *stream, from uint64, keep func(record) bool) (record, error) {
	found := record{offset: st.Next, position: st.written}
	if from == st.Next {
		return found, nil
	}
	c := cursor{next: from, end: st.Next, visit: func(r record) bool {
		if keep(r) {
			found = r
			return false
		}
		return true
	}}
	if from < st.stored {
		if err := c.scan(s.cfg.Store, st.name, st.stored); err != nil {
			return record{}, err
		}
	}
	for _, fresh := range st.fresh {
		if fresh.end > c.next && !c.stopped && !c.broken {
			change, _, _ := s.batch.Next(fresh.at)
			c.feed(change.Key, change.Value)
		}
	}
	return found, c.err()
}
