package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"log/slog"

	"github.com/eyewall-io/eyewall/nvm"
)

// Key is a cluster secret. Clients hold the client key; replicas hold that and
// the replica key.
type Key [32]byte

// String keeps keys out of logs and errors.
func (Key) String() string { return "[key]" }

// GoString keeps keys out of logs and errors.
func (k Key) GoString() string { return k.String() }

// LogValue keeps keys out of logs.
func (k Key) LogValue() slog.Value { return slog.StringValue(k.String()) }

// Random returns an unpredictable number that is not zero.
func Random() uint64 {
	var b [8]byte
	for le.Uint64(b[:]) == 0 {
		_, _ = rand.Read(b[:]) // documented never to fail
	}
	return le.Uint64(b[:])
}

func (k *Key) cipher(role Role, sender uint64) cipher.Block {
	mac := hmac.New(sha256.New, k[:])
	mac.Write(le.AppendUint64([]byte{Version, byte(role)}, sender))
	block, err := aes.NewCipher(mac.Sum(nil)[:16])
	if err != nil {
		panic(err) // 16 bytes is a valid key
	}
	return block
}

func (k *Key) gmac(role Role, sender uint64) cipher.AEAD {
	aead, err := cipher.NewGCM(k.cipher(role, sender))
	if err != nil {
		panic(err) // AES has GCM's block size
	}
	return aead
}

func setNonce(nonce *[12]byte, datagram []byte) []byte {
	copy(nonce[:tagAt], datagram)
	copy(nonce[tagAt:], datagram[counterAt:])
	return nonce[:]
}

// Sealer authenticates the datagrams of one thread. Each Sealer derives its own
// key from a random name and counts from a random start, so no nonce repeats
// under a key, across restarts too, with nothing stored.
type Sealer struct {
	cluster, sender, counter uint64

	aead    cipher.AEAD
	nonce   [12]byte
	tag     [16]byte
	scratch []byte
}

// NewSealer returns a Sealer for datagrams of one role.
func NewSealer(cluster uint64, key Key, role Role) *Sealer {
	sender := Random()
	return &Sealer{cluster: cluster, sender: sender, counter: Random() >> 1, aead: key.gmac(role, sender)}
}

// Sender returns the name that the Sealer's datagrams carry.
func (s *Sealer) Sender() uint64 { return s.sender }

// Seal fills in the header of the datagram that is head, from Begin, and then
// the spans. A retransmission must be sealed again.
func (s *Sealer) Seal(h Header, head []byte, spans []nvm.Span) {
	s.counter++
	head[0], head[1], head[2], head[3] = magic, Version, byte(h.Kind), byte(h.Log)
	le.PutUint64(head[clusterAt:], s.cluster)
	le.PutUint64(head[senderAt:], s.sender)
	le.PutUint64(head[counterAt:], s.counter)
	le.PutUint16(head[shardAt:], h.Shard)
	le.PutUint16(head[fromAt:], h.From)
	le.PutUint16(head[toAt:], h.To)

	covered := head[clusterAt:]
	if len(spans) > 0 {
		// crypto/cipher reads only contiguous input. The driver still gets the spans themselves.
		s.scratch = append(s.scratch[:0], covered...)
		for _, span := range spans {
			s.scratch = append(s.scratch, span.Data...)
		}
		covered = s.scratch
	}
	copy(head[tagAt:], s.aead.Seal(s.tag[:0], setNonce(&s.nonce, head), nil, covered))
}

// Opener authenticates the datagrams that one thread receives, and rejects those it has seen before.
type Opener struct {
	cluster uint64
	self    uint16
	// anyMember leaves it to the caller to check whom a datagram is for.
	anyMember bool
	keys      [BetweenReplicas + 1]*Key
	// Clients and replicas are remembered apart, so that a crowd of the one cannot evict the other.
	senders [BetweenReplicas + 1]senderCache
	nonce   [12]byte
}

// NewClientOpener returns an Opener for a client.
func NewClientOpener(cluster uint64, client Key) *Opener {
	o := &Opener{cluster: cluster}
	o.keys[ToClient] = &client
	return o
}

// NewReplicaOpener returns an Opener for the replica self.
func NewReplicaOpener(cluster uint64, self uint16, client, replica Key) *Opener {
	o := &Opener{cluster: cluster, self: self}
	o.keys[FromClient], o.keys[BetweenReplicas] = &client, &replica
	return o
}

// NewHostOpener returns an Opener for a host. Its member id differs from shard to shard, so the
// caller must check Header.To.
func NewHostOpener(cluster uint64, client, replica Key) *Opener {
	o := NewReplicaOpener(cluster, 0, client, replica)
	o.anyMember = true
	return o
}

// Open authenticates a datagram and returns its header and body.
func (o *Opener) Open(p []byte) (Header, []byte, error) {
	switch {
	case len(p) < HeaderSize || p[0] != magic:
		return Header{}, nil, ErrMalformed
	case p[1] != Version:
		return Header{}, nil, ErrVersion
	}
	h := Header{
		Kind: Kind(p[2]), Shard: le.Uint16(p[shardAt:]), Log: int(p[3]),
		Sender: le.Uint64(p[senderAt:]), From: le.Uint16(p[fromAt:]), To: le.Uint16(p[toAt:]),
	}
	role := h.Kind.Role()
	switch {
	case role > BetweenReplicas || o.keys[role] == nil || h.Log >= MaxLogs:
		return Header{}, nil, ErrMalformed
	case le.Uint64(p[clusterAt:]) != o.cluster || h.To != o.self && !o.anyMember:
		return Header{}, nil, ErrForeign
	}
	s, young := o.senders[role].find(h.Sender)
	if s == nil {
		s = &sender{aead: o.keys[role].gmac(role, h.Sender)}
	}
	if _, err := s.aead.Open(nil, setNonce(&o.nonce, p), p[tagAt:clusterAt], p[clusterAt:]); err != nil {
		return Header{}, nil, ErrForged
	}
	if !young {
		o.senders[role].keep(h.Sender, s)
	}
	h.era = s.era
	if !s.admit(le.Uint64(p[counterAt:])) {
		return Header{}, nil, ErrReplayed
	}
	return h, p[HeaderSize:], nil
}
