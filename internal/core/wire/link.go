package wire

// The kinds that package link sends and consumes, below the engine and the caller. Each has the
// role, and so the key, of the traffic that it serves. The first release drops them all.
const (
	KindClientProbe Kind = 0x1D
	KindClientPiece Kind = 0x1F

	KindReplyEcho  Kind = 0x2E
	KindReplyPiece Kind = 0x2F

	KindPeerProbe Kind = 0x3D
	KindPeerEcho  Kind = 0x3E
	KindPeerPiece Kind = 0x3F
)

// IsLink reports whether a datagram, not yet opened, claims to be a probe, an echo or a piece.
func IsLink(p []byte) bool { return len(p) > 2 && p[2]&0xF >= 0xD }

// MinProbe is the size of the smallest probe. It fits the 576 bytes that every IP host must take.
const MinProbe = 512

// Probe is the body of a probe, and of the echo that answers it. A probe is padded to the size that
// it tests. The echo to a client is as large, since only the client probes, and must test both ways.
//
//	nonce u64 | token u64 | size u16 | limit u16 | count u8 |
//	{ peer u16 | logs u16 | port u16 | seconds u32 }... | zeros
type Probe struct {
	// Nonce names the prober, and Size is that of the probe's datagram. The echo repeats both.
	Nonce uint64
	Size  int
	// Token is given to a client in echoes. It proves in later probes that the client receives at its address.
	Token uint64
	// Limit, unless 0, is the largest datagram that a client wants to be sent.
	Limit int
	// Silences lists the peers that the sender does not hear.
	Silences []Silence
}

// Silence says that a replica has heard nothing from a peer on some logs.
type Silence struct {
	Peer uint16
	Logs Mask
	// Port is log 0's, at the replica that does not hear.
	Port    uint16
	Seconds uint32
}

// Append encodes p, without padding.
func (p *Probe) Append(dst []byte) []byte {
	dst = le.AppendUint64(le.AppendUint64(dst, p.Nonce), p.Token)
	dst = le.AppendUint16(le.AppendUint16(dst, uint16(p.Size)), uint16(p.Limit))
	dst = append(dst, byte(len(p.Silences)))
	for _, s := range p.Silences {
		dst = le.AppendUint16(le.AppendUint16(dst, s.Peer), uint16(s.Logs))
		dst = le.AppendUint32(le.AppendUint16(dst, s.Port), s.Seconds)
	}
	return dst
}

// ParseProbe decodes a probe or an echo.
func ParseProbe(body []byte) (Probe, error) {
	d := NewDecoder(body)
	p := Probe{Nonce: d.U64(), Token: d.U64(), Size: int(d.U16()), Limit: int(d.U16())}
	n := int(d.U8())
	if n > MaxMembers || p.Size < MinProbe || p.Limit != 0 && p.Limit < MinProbe {
		return Probe{}, ErrMalformed
	}
	for range n {
		s := Silence{Peer: d.U16(), Logs: Mask(d.U16()), Port: d.U16(), Seconds: d.U32()}
		if s.Logs == 0 {
			return Probe{}, ErrMalformed
		}
		p.Silences = append(p.Silences, s)
	}
	return p, d.Err()
}

// Piece is part of a sealed datagram that is too large for its path. Each piece is sealed in turn,
// so only a holder of the key can take up room in reassembly.
//
//	id u32 | total u16 | index u8 | count u8 | bytes
type Piece struct {
	// ID numbers the datagrams that the sender has split. Total is this one's size.
	ID           uint32
	Total        int
	Index, Count int
}

const (
	// PieceSize is the size of an encoded Piece.
	PieceSize = 8
	// MaxPieces is enough for the largest datagram on the narrowest path.
	MaxPieces = 32
)

// Bounds returns which bytes of the datagram the piece holds. All pieces but the last are of one size.
func (p Piece) Bounds() (from, to int) {
	stride := (p.Total + p.Count - 1) / p.Count
	return p.Index * stride, min((p.Index+1)*stride, p.Total)
}

// Append encodes p, without its bytes.
func (p Piece) Append(dst []byte) []byte {
	return append(le.AppendUint16(le.AppendUint32(dst, p.ID), uint16(p.Total)), byte(p.Index), byte(p.Count))
}

// ParsePiece decodes a Piece and returns its bytes.
func ParsePiece(body []byte) (Piece, []byte, error) {
	d := NewDecoder(body)
	p := Piece{ID: d.U32(), Total: int(d.U16()), Index: int(d.U8()), Count: int(d.U8())}
	data := d.Rest()
	if d.Err() != nil || p.Index >= p.Count || p.Count > MaxPieces {
		return Piece{}, nil, ErrMalformed
	}
	if from, to := p.Bounds(); to-from != len(data) || len(data) == 0 {
		return Piece{}, nil, ErrMalformed
	}
	return p, data, nil
}
