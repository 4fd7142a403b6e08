package wire

// Peer starts the body of a KindRaft, KindFetch or KindCopy datagram: a Raft
// message with at most one entry, of which the rest of the datagram is a chunk.
//
//	type u8 | flags u8 | chunk u8 | chunks u8 | sum u32 |
//	term u64 | index u64 | log term u64 | commit u64 | aux u64 | heard u64
type Peer struct {
	// Type is a raftpb.MessageType.
	Type  uint8
	Flags uint8
	// The entry comes in Chunks datagrams, if there is one. Sum is its CRC32C.
	Chunk, Chunks uint8
	Sum           uint32

	// In a heartbeat, LogTerm is the term of the entry at Commit, or 0.
	Term, Index, LogTerm, Commit uint64
	// Aux is an append's entry term, a rejection's hint, or a heartbeat's read context.
	Aux uint64
	// Heard is a committed index that the receiver is known to have held. If its log
	// now ends before that, it has lost state.
	Heard uint64
}

// PeerSize is the size of an encoded Peer.
const PeerSize = 56

// The flags of a Peer.
const (
	PeerReject   = 1 << iota // a refusal; on a copy, the entry is not there
	PeerTransfer             // a vote request on the leader's orders
	PeerMembers              // the entry changes the membership
	PeerTrimmed              // the receiver needs entries up to Index, which are trimmed
	PeerCatchUp              // the sender is catching up after losing state
)

// Append encodes p.
func (p *Peer) Append(dst []byte) []byte {
	dst = le.AppendUint32(append(dst, p.Type, p.Flags, p.Chunk, p.Chunks), p.Sum)
	for _, x := range [...]uint64{p.Term, p.Index, p.LogTerm, p.Commit, p.Aux, p.Heard} {
		dst = le.AppendUint64(dst, x)
	}
	return dst
}

// ParsePeer decodes a Peer and returns the chunk after it.
func ParsePeer(body []byte) (Peer, []byte, error) {
	d := NewDecoder(body)
	p := Peer{
		Type: d.U8(), Flags: d.U8(), Chunk: d.U8(), Chunks: d.U8(), Sum: d.U32(),
		Term: d.U64(), Index: d.U64(), LogTerm: d.U64(), Commit: d.U64(), Aux: d.U64(), Heard: d.U64(),
	}
	if p.Chunks > MaxSpans || p.Chunk >= max(p.Chunks, 1) {
		d.Fail()
	}
	chunk := d.Rest()
	return p, chunk, d.Err()
}

// Bundled is one message of a KindBundle datagram, which carries small Raft
// messages for several logs of one lane to the port of one of them:
//
//	count u8 | { log u8 | size u16 | Peer }... | chunk...
//
// The chunks come last so that the sender need not copy them.
type Bundled struct {
	Log int
	Peer
	// Size is that of Data, which only ParseBundle sets.
	Size int
	Data []byte
}

// BundledSize is what a message adds to a bundle, beside its chunk.
const BundledSize = 3 + PeerSize

// AppendBundle encodes all of a bundle but its chunks.
func AppendBundle(dst []byte, messages []Bundled) []byte {
	dst = append(dst, byte(len(messages)))
	for i := range messages {
		m := &messages[i]
		dst = m.Append(le.AppendUint16(append(dst, byte(m.Log)), uint16(m.Size)))
	}
	return dst
}

// ParseBundle appends a bundle's messages to into.
func ParseBundle(into []Bundled, body []byte) ([]Bundled, error) {
	d := NewDecoder(body)
	heads := NewDecoder(d.Take(int(d.U8()) * BundledSize))
	for heads.Len() > 0 {
		m := Bundled{Log: int(heads.U8()), Size: int(heads.U16())}
		var err error
		if m.Peer, _, err = ParsePeer(heads.Take(PeerSize)); err != nil {
			return nil, err
		}
		m.Data = d.Take(m.Size)
		into = append(into, m)
	}
	return into, d.Err()
}

// Pulse is a periodic message between all the replicas of a log, whoever leads. Each tells the
// other what it remembers of it, so that a replica that has lost state finds out. A rejoining
// replica also learns its peers' terms from pulses.
//
//	flags u8 | lanes u8 | nonce u64 | echo u64 | term u64 | held u64 | heard u64 | Members | max level u8 | held term u64 | stored u64
type Pulse struct {
	// AskingTerms wants a pulse back. Rejoining says that the sender may have lost state, and does not vote yet.
	AskingTerms, Rejoining bool
	// Saved says that the sender will know Members after a restart too.
	Saved bool
	// NoStore says that the sender keeps no store, or is about to give it up. Full says that it is a witness
	// whose log has reached its bound. Lagging says that it has yet to execute what it held a pulse ago.
	NoStore, Full, Lagging bool
	// Lanes is how many the sender has, which says which logs may share a bundle.
	Lanes uint8
	// Nonce is drawn anew when the sender loses state, and Echo is the last one that it heard from
	// the receiver. A matching echo proves that a pulse was sent after the loss.
	Nonce, Echo uint64
	Term        uint64
	// Held is a committed index that the sender holds durably. Heard is one that the receiver is
	// known to have held.
	Held, Heard uint64
	// Members is the log's newest committed membership.
	Members Members
	// MaxLevel is the highest level that the sender supports. The first release sends none, which reads as 0.
	MaxLevel Level
	// HeldTerm is the term at Held. It is 0 unless the sender can vouch for the log up to there: it needs no
	// checkpoint, and Members has every change.
	HeldTerm uint64
	// Stored is an index that the sender has itself heard enough stores hold for a witness to trim.
	Stored uint64
}

// Append encodes p.
func (p *Pulse) Append(dst []byte) []byte {
	dst = append(dst, flag(p.AskingTerms, 1)|flag(p.Rejoining, 2)|flag(p.Saved, 4)|flag(p.NoStore, 8)|flag(p.Full, 16)|flag(p.Lagging, 32), p.Lanes)
	for _, x := range [...]uint64{p.Nonce, p.Echo, p.Term, p.Held, p.Heard} {
		dst = le.AppendUint64(dst, x)
	}
	return le.AppendUint64(le.AppendUint64(append(p.Members.Append(dst), byte(p.MaxLevel)), p.HeldTerm), p.Stored)
}

// ParsePulse decodes a pulse.
func ParsePulse(body []byte) (Pulse, error) {
	d := NewDecoder(body)
	flags := d.U8()
	p := Pulse{
		AskingTerms: flags&1 != 0, Rejoining: flags&2 != 0, Saved: flags&4 != 0,
		NoStore: flags&8 != 0, Full: flags&16 != 0, Lagging: flags&32 != 0, Lanes: d.U8(),
		Nonce: d.U64(), Echo: d.U64(), Term: d.U64(), Held: d.U64(), Heard: d.U64(), Members: d.Members(),
	}
	if d.Len() > 0 {
		p.MaxLevel = Level(d.U8())
	}
	if d.Len() > 0 {
		p.HeldTerm, p.Stored = d.U64(), d.U64()
	}
	return p, d.Err()
}
