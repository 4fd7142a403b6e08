package state

import (
	"bytes"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/store"
	"github.com/eyewall-io/eyewall/internal/wire"
)

// stream is a cached stream, or the cached absence of one.
type stream struct {
	name []byte
	log  int
	streamState

	// entry and command are the serials of the last of each to use the stream.
	entry, command uint64
	// touched and dirty say that it is in the cache's lists of those names.
	touched, dirty bool
}

// streamState is what a failed command puts back. Within a request its slices
// are only extended, so that a copy stays good.
type streamState struct {
	exists bool
	description
	open openRecords
	// The chunks up to the offset stored are in the store, and the rest in the open batch.
	stored uint64
	fresh  []freshChunk
}

type freshChunk struct {
	end uint64
	at  store.Mark
}

// streamCache holds every stream that the open batch has used, and others as room allows.
type streamCache struct {
	byName map[string]*stream
	last   *stream
	// loaded counts the streams added since the last seal.
	loaded int
	// touched lists the streams that this request may have changed, and dirty this batch.
	touched, dirty []*stream
	// enrolled counts, by log, the retentions that this request has started.
	enrolled [wire.MaxLogs]int
	spare    [][]byte
	indexes  chunkIndexes

	command uint64
	chained bool
	undo    []savedStream
}

type savedStream struct {
	stream *stream
	state  streamState
}

func (c *streamCache) find(name []byte) *stream {
	if c.last == nil || !bytes.Equal(c.last.name, name) {
		c.last = c.byName[string(name)]
	}
	return c.last
}

// holdsAll reports whether every stream that checked ops name is cached.
func (c *streamCache) holdsAll(ops []byte, sum *wire.Summary) bool {
	if sum.Streams <= 1 {
		return sum.Streams == 0 || c.find(sum.Stream) != nil
	}
	var op wire.Op
	for len(ops) > 0 {
		if ops, _ = op.Cut(ops); cachedOps.Has(op.Code) && c.find(op.Key) == nil {
			return false
		}
	}
	return true
}

func (c *streamCache) beginCommand(chained bool) bool {
	if c.chained = chained; chained {
		c.command++
		c.forgetUndo()
	}
	return chained
}

func (c *streamCache) forgetUndo() {
	clear(c.undo)
	c.undo = c.undo[:0]
}

func (c *streamCache) undoCommand() {
	for i := range c.undo {
		c.undo[i].stream.streamState = c.undo[i].state
	}
}

// useStream returns a stream for the current command to change.
func (s *State) useStream(name []byte) (*stream, error) {
	c := &s.streams
	st := c.find(name)
	if st == nil || st.entry != s.entry.serial {
		var err error
		if st, err = s.readStream(name, st); err != nil {
			return nil, err
		}
	}
	if !st.touched {
		st.touched, c.touched = true, append(c.touched, st)
		if n := len(c.spare) - 1; n >= 0 {
			st.open.data, c.spare = c.spare[n], c.spare[:n]
		}
	}
	if c.chained && st.command != c.command {
		st.open.makeRoom()
		st.command, c.undo = c.command, append(c.undo, savedStream{st, st.streamState})
	}
	return st, nil
}

// readStream makes an entry's first use of a stream count as a read, cached or
// not, so that ordinals agree and a peer with no cached copy can recall ours.
func (s *State) readStream(name []byte, cached *stream) (*stream, error) {
	value, found, err := s.read(func() ([]byte, bool, error) {
		if cached == nil {
			return get(s.cfg.Store, store.Streams, descriptionKey(nil, name))
		}
		s.value = cached.append(s.value[:0])
		return s.value, cached.exists, nil
	})
	if err != nil {
		return nil, err
	}
	if cached == nil {
		cached = &stream{name: bytes.Clone(name), log: wire.LogOf(name, len(s.logs))}
		if found {
			if cached.description, err = parseDescription(value); err != nil {
				return nil, fmt.Errorf("%w: stream %q: %s", ErrUnrecalled, name, err.Error())
			}
			cached.exists, cached.stored = true, cached.Next
		}
		s.streams.byName[string(name)] = cached
		s.streams.loaded++
	}
	cached.entry = s.entry.serial
	return cached, nil
}

// settleStreams ends a request: each stream's new records become chunks.
func (s *State) settleStreams() {
	const spares = 64
	c := &s.streams
	if len(c.touched) == 0 {
		return
	}
	for _, st := range c.touched {
		buf := recycle(st.open.data)
		s.closeChunks(st)
		if cap(buf) > 0 && len(c.spare) < spares {
			c.spare = append(c.spare, buf)
		}
		st.touched = false
		if !st.dirty {
			st.dirty, c.dirty = true, append(c.dirty, st)
		}
		s.schedule(st)
	}
	clear(c.touched)
	c.touched, c.enrolled, c.indexes = c.touched[:0], [wire.MaxLogs]int{}, chunkIndexes{}
	if c.forgetUndo(); cap(c.undo) > spares {
		c.undo = nil
	}
	s.changed, s.value = true, recycle(s.value)
}

// ChangedStreams returns how many streams the open batch has changed, and shows
// visit the names of all but the first skip, which keep their places until Seal.
func (s *State) ChangedStreams(skip int, visit func(name []byte)) int {
	dirty := s.streams.dirty
	for _, st := range dirty[min(skip, len(dirty)):] {
		visit(st.name)
	}
	return len(dirty)
}

// saveStreams writes the descriptions that the batch has changed, and returns their names.
func (s *State) saveStreams() (names [][]byte) {
	const keptChunks = 256
	c := &s.streams
	for _, st := range c.dirty {
		s.key = descriptionKey(s.key[:0], st.name)
		if st.exists {
			s.value = st.append(s.value[:0])
			s.batch.Put(store.Streams, s.key, s.value)
		} else {
			s.batch.Delete(store.Streams, s.key)
		}
		st.dirty, st.stored, st.fresh = false, st.Next, st.fresh[:0]
		if cap(st.fresh) > keptChunks {
			st.fresh = nil
		}
		names = append(names, st.name)
	}
	clear(c.dirty)
	c.dirty, c.loaded = c.dirty[:0], 0
	if len(c.byName) > s.cfg.Limits.CachedStreams {
		// Streams in use come back at the price of one read each.
		clear(c.byName)
		c.last = nil
	}
	return names
}
