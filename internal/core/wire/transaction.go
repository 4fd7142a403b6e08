package wire

// A transaction is a request over several shards, which commits in two phases. docs/across-shards.md
// has the protocol.

// Intent is the Key of an OpPrepare.
//
//	generation u32 | writes bit 0, amends bit 1, brief bit 2 | home u16 | patience u32 | Range
type Intent struct {
	// Generation must be the shard's.
	Generation uint32
	// Writes says that the transaction may change data, and will be decided at the shard Home. Its
	// locks are then exclusive. Otherwise they are shared, and it needs no decision.
	Writes bool
	Home   uint16
	// Amends says that the transaction is prepared here already. It keeps its locks and its time,
	// and the ops, which name nothing new, replace the earlier ones.
	Amends bool
	// Brief asks for TooLarge, and no locks, if the results pass BriefResults. Those of a write go
	// through the log's sessions, so a snapshot is the cheaper way to read much.
	Brief bool
	// Patience is how many milliseconds the client has to finish, before others may.
	Patience uint32
	// Freeze is what to lock if the ops are one OpSnapshot.
	Freeze Range
}

// BriefResults is in bytes.
const BriefResults = 64 << 10

// MaxPatience bounds how long a client that has died can hold up others, in milliseconds.
const MaxPatience = 8000

// Append encodes in.
func (in *Intent) Append(dst []byte) []byte {
	dst = append(le.AppendUint32(dst, in.Generation), flag(in.Writes, 1)|flag(in.Amends, 2)|flag(in.Brief, 4))
	return in.Freeze.Append(le.AppendUint32(le.AppendUint16(dst, in.Home), in.Patience))
}

// ParseIntent decodes an Intent.
func ParseIntent(p []byte) (Intent, error) {
	d := NewDecoder(p)
	generation, flags := d.U32(), d.U8()
	in := Intent{Generation: generation, Writes: flags&1 != 0, Amends: flags&2 != 0, Brief: flags&4 != 0}
	in.Home, in.Patience, in.Freeze = d.U16(), d.U32(), d.Range()
	if flags > 7 || in.Patience > MaxPatience || in.Freeze.Empty() {
		d.Fail()
	}
	return in, d.Err()
}

// Prepared describes a transaction that holds locks in a shard.
//
//	id u64 | time u64 | writes u8 | home u16 | patience u32
type Prepared struct {
	ID uint64
	// Time is the hybrid time at which it took them.
	Time uint64
	// These are from its Intent.
	Writes   bool
	Home     uint16
	Patience uint32
}

// Append encodes p.
func (p *Prepared) Append(dst []byte) []byte {
	dst = append(le.AppendUint64(le.AppendUint64(dst, p.ID), p.Time), flag(p.Writes, 1))
	return le.AppendUint32(le.AppendUint16(dst, p.Home), p.Patience)
}

// Prepared reads a Prepared.
func (d *Decoder) Prepared() Prepared {
	return Prepared{ID: d.U64(), Time: d.U64(), Writes: d.U8() != 0, Home: d.U16(), Patience: d.U32()}
}

// Decision says that a transaction has committed. Its home keeps that until every participant has finished.
type Decision struct {
	// Time is the hybrid time at which it takes effect in every shard.
	ID, Time     uint64
	Participants []uint16
}

// AppendShards encodes a list of shards' ids, each as a u16.
func AppendShards(dst []byte, ids []uint16) []byte {
	for _, id := range ids {
		dst = le.AppendUint16(dst, id)
	}
	return dst
}

// ParseShards decodes what AppendShards wrote.
func ParseShards(p []byte) (ids []uint16) {
	for ; len(p) >= 2; p = p[2:] {
		ids = append(ids, le.Uint16(p))
	}
	return ids
}
