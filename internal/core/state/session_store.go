package state

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/invariant"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A session is stored once per batch that touches it:
//
//	seq | acked | active | touch | pieces | size (all varints) | results
//
// Its joined pieces are stored in parts of a fixed size, so that the records do
// not depend on where batches end.
const joinedPart = 32 << 10

func (t *sessionTable) sessionKey(tag byte, id uint64) []byte {
	t.key = be.AppendUint64(append(t.key[:0], tag, byte(t.log)), id)
	return t.key
}

func (t *sessionTable) partKey(id uint64, offset int) []byte {
	t.key = be.AppendUint32(t.sessionKey(tagPieces, id), uint32(offset/joinedPart))
	return t.key
}

func (t *sessionTable) save(b *store.Batch) {
	for _, s := range t.dirty {
		if s.evicted {
			continue
		}
		t.value = wire.AppendVarints(t.value[:0], s.seq, s.acked, s.active, s.touch, s.pieces, s.size)
		t.value = append(t.value, s.results[s.head:]...)
		b.Put(store.Meta, t.sessionKey(tagSession, s.id), t.value)
		for s.storedJoined < len(s.joined) {
			from := s.storedJoined / joinedPart * joinedPart
			s.storedJoined = min(from+joinedPart, len(s.joined))
			b.Put(store.Meta, t.partKey(s.id, from), s.joined[from:s.storedJoined])
		}
		s.dirty, s.stored = false, true
	}
	clear(t.dirty)
	t.dirty, t.value, t.unsavedPieces = t.dirty[:0], recycle(t.value), 0
	if invariant.Thorough() {
		t.check()
	}
}

// recycle empties a buffer, and lets it go if one large use has swollen it.
func recycle(buf []byte) []byte {
	if cap(buf) > 128<<10 {
		return nil
	}
	return buf[:0]
}

func (t *sessionTable) dropJoined(b *store.Batch, s *session) {
	for offset := 0; offset < s.storedJoined; offset += joinedPart {
		b.Delete(store.Meta, t.partKey(s.id, offset))
	}
	t.pieceBytes -= len(s.joined)
	s.joined, s.storedJoined = nil, 0
	t.buffers.takeBack(s)
}

func (t *sessionTable) load(r store.Reader) error {
	var sessions []*session
	err := scanMeta(r, []byte{tagSession, byte(t.log)}, "session", func(id, value []byte) bool {
		s, ok := parseSession(id, value)
		if ok {
			t.byID[s.id], sessions = s, append(sessions, s)
		}
		return ok
	})
	if err != nil {
		return err
	}
	if err := scanMeta(r, []byte{tagPieces, byte(t.log)}, "pieces of a request", t.loadPart); err != nil {
		return err
	}
	slices.SortFunc(sessions, func(a, b *session) int { return cmp.Compare(a.touch, b.touch) })
	for _, s := range sessions {
		if s.size <= wire.MaxBatch && s.size != uint64(len(s.joined)) {
			return malformed("pieces of a request")
		}
		t.resultBytes += s.resultBytes()
		t.pieceBytes += len(s.joined)
		t.relist(s)
	}
	return nil
}

func parseSession(id, value []byte) (*session, bool) {
	if len(id) != 8 {
		return nil, false
	}
	d := wire.NewDecoder(value)
	s := &session{
		id: be.Uint64(id), stored: true,
		seq: d.Varint(), acked: d.Varint(), active: d.Varint(), touch: d.Varint(), pieces: d.Varint(), size: d.Varint(),
	}
	s.results = bytes.Clone(value[len(value)-d.Len():])
	for d.Len() > 0 {
		d.Varint()
		d.U8()
		d.Bytes()
	}
	return s, d.Err() == nil && s.pieces <= s.seq
}

func (t *sessionTable) loadPart(key, value []byte) bool {
	if len(key) != 12 {
		return false
	}
	s := t.byID[be.Uint64(key)]
	if s == nil || int(be.Uint32(key[8:]))*joinedPart != len(s.joined) {
		return false
	}
	s.joined = append(s.joined, value...)
	s.storedJoined = len(s.joined)
	return true
}
