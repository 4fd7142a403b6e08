package wire

import "encoding/binary"

// MaxBoundary bounds the key at which one shard ends and the next begins.
const MaxBoundary = 256

// Unrouted is why a sharded cluster refuses a request without a Route. A client that knows of
// shards takes it for StatusMoved, and an older one shows it. Sessions store the text.
const Unrouted = "this cluster has several shards, and this client is too old to find them: use a newer release of Eyewall"

// Route is what a client that knows of shards adds to the last piece of a request.
//
//	generation u32 | after u64
type Route struct {
	// Generation must be the shard's, unless it is 0. So once one request of a session has been
	// refused as moved, none that was sent behind it can run and overtake it.
	Generation uint32
	// After is the latest hybrid time that the client has seen. The request's own will be later.
	After uint64
}

// MaxTime bounds the hybrid time that a clock or a token can bring in. It is in the year 2262.
const MaxTime uint64 = 1<<63 - 1

// RouteSize is the size of an encoded Route.
const RouteSize = 12

// Shard is what a shard's own replicated state says that it serves. It is never modified in place.
//
//	id u16 | generation u32 | retired bit 0, handoff bit 1 | Range | Handoff?
type Shard struct {
	ID uint16
	// Generation rises whenever the range changes, and is 0 in a cluster that has never been split.
	// A key's new owner always has a higher generation than its old one had.
	Generation uint32
	Range      Range
	// Retired says that it has yielded all its range, and will never serve again.
	Retired bool
	// Handoff is what it has yielded and not yet shed, or nil.
	Handoff *Handoff
}

// Owns reports whether the shard serves a key, or a stream of that name.
func (s *Shard) Owns(key []byte) bool { return !s.Retired && s.Range.Has(key) }

// Append encodes s.
func (s *Shard) Append(dst []byte) []byte {
	dst = le.AppendUint32(le.AppendUint16(dst, s.ID), s.Generation)
	dst = s.Range.Append(append(dst, flag(s.Retired, 1)|flag(s.Handoff != nil, 2)))
	if s.Handoff != nil {
		dst = s.Handoff.Append(dst)
	}
	return dst
}

// Shard reads a Shard, which shares no memory with the input.
func (d *Decoder) Shard() Shard {
	s := Shard{ID: d.U16(), Generation: d.U32()}
	flags := d.U8()
	if s.Retired, s.Range = flags&1 != 0, d.Range(); flags&2 != 0 {
		s.Handoff = new(d.Handoff())
	}
	return s
}

// Handoff passes a range from one shard, the giver, to another, the heir. In a split the heir is
// new, and gets the end of the giver's range. In a merge it is the giver's left neighbour, and gets
// the start, or all.
//
//	heir u16 | generation u32 | heir's generation u32 | Range | Members | Legacy
type Handoff struct {
	Heir uint16
	// Generation is the giver's once it has yielded, and names the handoff.
	Generation uint32
	// HeirGeneration is the heir's until it extends, in a merge.
	HeirGeneration uint32
	Range          Range
	// Members is the heir's first membership in a split, and empty in a merge.
	Members Members
	// Legacy is filled in by the giver.
	Legacy Legacy
}

// Split reports whether the heir is a new shard.
func (h *Handoff) Split() bool { return len(h.Members.List) > 0 }

// Legacy is what the heir must know of the range's past, beside its data.
//
//	giver u16 | time | epochs | births | high bytes | expiry (all varints) | Counts | Settings with a varint length
type Legacy struct {
	Giver uint16
	// The heir's hybrid times, writers' epochs and streams' births are all above these.
	Time, Epochs, Births uint64
	// HighBytes is at least the longest run of 0xFF that starts a key.
	HighBytes uint64
	// Expiry is the time before which deadlines had passed in the giver, or 0 if it had none.
	Expiry uint64
	// Counts is the giver's if it retires, so that the cluster's sum stays.
	Counts Counts
	// Settings is an encoded Settings, in a split.
	Settings []byte
}

// Append encodes h.
func (h *Handoff) Append(dst []byte) []byte {
	dst = le.AppendUint32(le.AppendUint32(le.AppendUint16(dst, h.Heir), h.Generation), h.HeirGeneration)
	l := &h.Legacy
	dst = AppendVarints(le.AppendUint16(h.Members.Append(h.Range.Append(dst)), l.Giver), l.Time, l.Epochs, l.Births, l.HighBytes, l.Expiry)
	return AppendBytes(l.Counts.Append(dst), l.Settings)
}

// Handoff reads a Handoff, which shares no memory with the input.
func (d *Decoder) Handoff() Handoff {
	h := Handoff{Heir: d.U16(), Generation: d.U32(), HeirGeneration: d.U32(), Range: d.Range(), Members: d.Members()}
	h.Legacy = Legacy{
		Giver: d.U16(), Time: d.Varint(), Epochs: d.Varint(), Births: d.Varint(), HighBytes: d.Varint(), Expiry: d.Varint(),
		Counts: d.Counts(), Settings: cloned(d.Bytes()),
	}
	if h.Range.Empty() || max(len(h.Range.From), len(h.Range.To)) > MaxBoundary || h.Legacy.HighBytes > MaxKey {
		d.Fail()
	}
	return h
}

// ParseHandoff decodes a Handoff.
func ParseHandoff(p []byte) (Handoff, error) {
	d := NewDecoder(p)
	h := d.Handoff()
	return h, d.Err()
}

// ShardState is the result of OpShard. If the lists are long, it has only their starts.
//
//	Shard | count varint | Prepared... | count varint | { id u64 | time u64 | shards with a varint length }...
type ShardState struct {
	Shard
	Prepared  []Prepared
	Decisions []Decision
}

// Append encodes s.
func (s *ShardState) Append(dst []byte) []byte {
	dst = binary.AppendUvarint(s.Shard.Append(dst), uint64(len(s.Prepared)))
	for i := range s.Prepared {
		dst = s.Prepared[i].Append(dst)
	}
	dst = binary.AppendUvarint(dst, uint64(len(s.Decisions)))
	for _, decision := range s.Decisions {
		dst = AppendBytes(le.AppendUint64(le.AppendUint64(dst, decision.ID), decision.Time), AppendShards(nil, decision.Participants))
	}
	return dst
}

// ParseShardState decodes the result of OpShard.
func ParseShardState(data []byte) (ShardState, error) {
	d := NewDecoder(data)
	s := ShardState{Shard: d.Shard()}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		s.Prepared = append(s.Prepared, d.Prepared())
	}
	for n := d.Varint(); n > 0 && d.Err() == nil; n-- {
		s.Decisions = append(s.Decisions, Decision{ID: d.U64(), Time: d.U64(), Participants: ParseShards(d.Bytes())})
	}
	return s, d.Err()
}
