package wire

import "errors"

// Version is the version of the datagram format.
const Version = 1

const magic = 0xE7

const (
	// encryptedBit is in the version of an encrypted datagram, which the first release thus drops.
	encryptedBit = 0x80
	// canDecryptBit is in the counter of every sender that can. The first release counts from below it.
	canDecryptBit = 1 << 63
)

// Kind says what follows a datagram's header, and which key seals it.
type Kind uint8

// From a client to a replica.
const (
	KindHello Kind = 0x10 + iota
	KindWrite
	KindRead
	KindPull
)

// From a replica to a client.
const (
	KindNotice Kind = 0x20 + iota
	KindReply
)

// Between replicas.
const (
	KindRaft Kind = 0x30 + iota
	KindPulse
	KindFetch
	KindCopy
	KindBundle
	KindAskIndex
	KindIndex
)

// Role is the direction in which a kind of datagram travels.
type Role uint8

// The roles.
const (
	FromClient Role = 1 + iota
	ToClient
	BetweenReplicas
)

// Role returns the kind's direction.
func (k Kind) Role() Role { return Role(k >> 4) }

// Header starts every datagram.
//
//	0  magic u8 | version u8 | kind u8 | log u8
//	4  tag, 16 bytes: AES-GMAC of everything from byte 20 on
//	20 cluster u64 | sender u64 | counter u64
//	44 shard u16 | from u16 | to u16
//
// The nonce is the first four bytes and the counter, so the tag covers them too. If the version
// has encryptedBit, the body is encrypted with AES-GCM, and bytes 20 to 49 are the additional data.
type Header struct {
	Kind Kind
	// Log is one of Shard's logs. The first release knows only shard 0, and drops the others' datagrams.
	Shard uint16
	Log   int
	// Sender names the Sealer. Open sets it; Seal ignores it.
	Sender uint64
	// From and To are ids of the shard's members; a client is 0.
	From, To uint16
	// Open sets Sealing; Seal ignores it.
	Sealing
	// era is the one in which the Opener first met the sender. See CookieSecret.
	era uint64
}

// Sealing is how a datagram was sealed.
type Sealing struct {
	Key       KeyID
	Encrypted bool
	// CanDecrypt is false for a sender of the first release.
	CanDecrypt bool
}

// HeaderSize is the size of an encoded Header.
const HeaderSize = 50

const (
	tagAt     = 4
	clusterAt = 20
	senderAt  = 28
	counterAt = 36
	shardAt   = 44
	fromAt    = 46
	toAt      = 48
)

// Why a datagram is dropped, beside ErrMalformed.
var (
	ErrVersion  = errors.New("unknown protocol version")
	ErrForeign  = errors.New("datagram for another cluster, shard or replica")
	ErrForged   = errors.New("datagram fails authentication")
	ErrReplayed = errors.New("datagram was seen before")
)

// QueueOf returns which of a host's queues, and so which of its ports, serves a log of a shard.
// A host has as many queues as shard 0 has logs.
func QueueOf(shard uint16, log, queues int) int { return (int(shard) + log) % queues }

// IsBundle reports whether a datagram, not yet opened, claims to be a KindBundle.
func IsBundle(p []byte) bool { return len(p) > 2 && Kind(p[2]) == KindBundle }

// ForClient reports whether a datagram, not yet opened, claims to be for a client.
func ForClient(p []byte) bool { return len(p) > 2 && Kind(p[2]).Role() == ToClient }

// Begin empties buf and leaves room for a header. Append the body, then Seal.
func Begin(buf []byte) []byte { return append(buf[:0], make([]byte, HeaderSize)...) }
