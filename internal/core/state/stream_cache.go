package state

import (
	"bytes"
	"fmt"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// stream is a cached stream, or the cached absence of one.
type stream struct {
	name []byte
	log  int
	streamState

	// entry and command are the serial numbers of the last entry and the last command to use it.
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
	stored    uint64
	unwritten []unwrittenChunk
}

type unwrittenChunk struct {
	end uint64
	at  store.Mark
}

// streamCache holds every stream that the open batch has used, and others as room allows.
// Descriptions are written only at a Seal, so until then the cache has the only true copy.
type streamCache struct {
	byName map[string]*stream
	last   *stream
	// loaded counts the streams added since the last seal.
	loaded int
	// touched lists the streams that this request may have changed, and dirty this batch.
	touched, dirty []*stream
	dirtyNames     [][]byte
	// newRetentions counts, by log, the retentions that this request has started.
	newRetentions [wire.MaxLogs]int
	// spare has buffers for open records.
	spare   [][]byte
	indexes chunkIndexes

	// command numbers the commands of several ops. While one runs, chained is set, and undo
	// has what its streams were before it.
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

// beginCommand starts a command, which needs undoing on failure only if it is chained. It returns chained.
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
// not. Replicas' caches differ, and they must still number their reads alike.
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

// finishStreams ends a request: each stream's new records become chunks.
func (s *State) finishStreams() {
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
			st.dirty, c.dirty, c.dirtyNames = true, append(c.dirty, st), append(c.dirtyNames, st.name)
		}
		s.updateDue(st)
	}
	s.describeStreams(c.touched)
	clear(c.touched)
	c.touched, c.newRetentions, c.indexes = c.touched[:0], [wire.MaxLogs]int{}, chunkIndexes{}
	if c.forgetUndo(); cap(c.undo) > spares {
		c.undo = nil
	}
	s.changed, s.value = true, recycle(s.value)
}

// ChangedStreams names the streams that the open batch has changed. Until Seal, the list only grows.
func (s *State) ChangedStreams() [][]byte { return s.streams.dirtyNames }

func (s *State) saveDescription(st *stream) {
	s.key = descriptionKey(s.key[:0], st.name)
	if st.exists {
		s.value = st.append(s.value[:0])
		s.batch.Put(store.Streams, s.key, s.value)
	} else {
		s.batch.Delete(store.Streams, s.key)
	}
}

// saveStreams writes the descriptions that the batch has changed, and returns their names.
func (s *State) saveStreams() (names [][]byte) {
	const keptChunks = 256
	c := &s.streams
	for _, st := range c.dirty {
		s.saveDescription(st)
		st.dirty, st.stored, st.unwritten = false, st.Next, st.unwritten[:0]
		if cap(st.unwritten) > keptChunks {
			st.unwritten = nil
		}
	}
	clear(c.dirty)
	c.dirty, c.loaded = c.dirty[:0], 0
	names, c.dirtyNames = c.dirtyNames, nil
	if len(c.byName) > s.cfg.Limits.CachedStreams {
		// Streams in use come back at the price of one read each.
		clear(c.byName)
		c.last = nil
	}
	return names
}
