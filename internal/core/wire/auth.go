package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"log/slog"
	"slices"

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

// Derive returns a key for one purpose, from which k cannot be found.
func (k Key) Derive(purpose string) Key {
	mac := hmac.New(sha256.New, k[:])
	mac.Write(append([]byte{0}, purpose...)) // a sender's key is derived from Version, which is never 0
	return Key(mac.Sum(nil))
}

// KeyID names a Key, and is no secret.
type KeyID uint64

// ID returns the key's name.
func (k Key) ID() KeyID {
	id := k.Derive("id")
	return KeyID(le.Uint64(id[:]))
}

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

// Sealer authenticates or encrypts the datagrams of one thread. Each Sealer derives its own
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
	return &Sealer{cluster: cluster, sender: sender, counter: canDecryptBit | Random()>>2, aead: key.gmac(role, sender)}
}

// Sender returns the name that the Sealer's datagrams carry.
func (s *Sealer) Sender() uint64 { return s.sender }

func (s *Sealer) putHeader(head []byte, version byte, h *Header) {
	s.counter++
	head[0], head[1], head[2], head[3] = magic, version, byte(h.Kind), byte(h.Log)
	le.PutUint64(head[clusterAt:], s.cluster)
	le.PutUint64(head[senderAt:], s.sender)
	le.PutUint64(head[counterAt:], s.counter)
	le.PutUint16(head[shardAt:], h.Shard)
	le.PutUint16(head[fromAt:], h.From)
	le.PutUint16(head[toAt:], h.To)
}

// Seal fills in the header of the datagram that is head, from Begin, and then
// the spans. A retransmission must be sealed again.
func (s *Sealer) Seal(h Header, head []byte, spans []nvm.Span) {
	s.putHeader(head, Version, &h)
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

// Encrypt is Seal, but leaves its input alone, and returns the whole datagram in p's memory with
// the body encrypted. The size is the same.
func (s *Sealer) Encrypt(p []byte, h Header, head []byte, spans []nvm.Span) []byte {
	p = append(p[:0], head...)
	for _, span := range spans {
		p = append(p, span.Data...)
	}
	p = slices.Grow(p, len(s.tag))
	s.putHeader(p, Version|encryptedBit, &h)
	body := p[HeaderSize:]
	sealed := s.aead.Seal(body[:0], setNonce(&s.nonce, p), body, p[clusterAt:HeaderSize])
	copy(p[tagAt:], sealed[len(body):])
	return p
}

// Opener authenticates the datagrams that one thread receives, and rejects those it has seen before.
type Opener struct {
	cluster uint64
	self    uint16
	// anyMember leaves it to the caller to check whom a datagram is for.
	anyMember bool
	keys      [BetweenReplicas + 1][]*acceptedKey
	// Clients and replicas are remembered apart, so that a crowd of the one cannot evict the other.
	senders [BetweenReplicas + 1]senderCache
	nonce   [12]byte
	scratch []byte
}

type acceptedKey struct {
	secret  Key
	id      KeyID
	retired bool
}

// Accept replaces the keys of a role. The senders under a key that stays are still remembered.
func (o *Opener) Accept(role Role, secrets ...Key) {
	old := o.keys[role]
	for _, key := range old {
		key.retired = !slices.Contains(secrets, key.secret)
	}
	o.keys[role] = nil
	for _, secret := range secrets {
		key := &acceptedKey{secret: secret, id: secret.ID()}
		if i := slices.IndexFunc(old, func(k *acceptedKey) bool { return k.secret == secret }); i >= 0 {
			key = old[i]
		}
		o.keys[role] = append(o.keys[role], key)
	}
}

// NewOpener returns an Opener with no keys for the replica self or, with 0, for a host. A host's
// member id differs from shard to shard, so the caller must check Header.To.
func NewOpener(cluster uint64, self uint16) *Opener {
	return &Opener{cluster: cluster, self: self, anyMember: self == 0}
}

// NewClientOpener returns an Opener for a client.
func NewClientOpener(cluster uint64, client Key) *Opener {
	o := &Opener{cluster: cluster}
	o.Accept(ToClient, client)
	return o
}

// NewReplicaOpener returns an Opener for the replica self.
func NewReplicaOpener(cluster uint64, self uint16, client, replica Key) *Opener {
	o := &Opener{cluster: cluster, self: self}
	o.Accept(FromClient, client)
	o.Accept(BetweenReplicas, replica)
	return o
}

// NewHostOpener returns an Opener for a host. Its member id differs from shard to shard, so the
// caller must check Header.To.
func NewHostOpener(cluster uint64, client, replica Key) *Opener {
	o := NewReplicaOpener(cluster, 0, client, replica)
	o.anyMember = true
	return o
}

// Open authenticates a datagram and returns its header and body. It decrypts in place, and may
// spoil an encrypted datagram that it refuses.
func (o *Opener) Open(p []byte) (Header, []byte, error) {
	switch {
	case len(p) < HeaderSize || p[0] != magic:
		return Header{}, nil, ErrMalformed
	case p[1]&^encryptedBit != Version:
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
	if s = o.authenticate(p, role, h.Sender, s); s == nil {
		return Header{}, nil, ErrForged
	}
	if !young {
		o.senders[role].keep(h.Sender, s)
	}
	counter := le.Uint64(p[counterAt:])
	h.era, h.Sealing = s.era, Sealing{Key: s.key.id, Encrypted: p[1] != Version, CanDecrypt: counter&canDecryptBit != 0}
	if !s.admit(counter) {
		return Header{}, nil, ErrReplayed
	}
	return h, p[HeaderSize:], nil
}

// authenticate returns the sender whose key fits, or nil. A known sender has one key; for a
// stranger, each is tried.
func (o *Opener) authenticate(p []byte, role Role, name uint64, known *sender) *sender {
	nonce, sealed, covered := setNonce(&o.nonce, p), p[tagAt:clusterAt], p[clusterAt:]
	if p[1] != Version {
		// crypto/cipher wants the tag last, and wipes its output when a key does not fit.
		o.scratch = append(append(o.scratch[:0], p[HeaderSize:]...), sealed...)
		sealed, covered = o.scratch, p[clusterAt:HeaderSize]
	}
	fits := func(aead cipher.AEAD) bool {
		_, err := aead.Open(p[HeaderSize:HeaderSize], nonce, sealed, covered)
		return err == nil
	}
	if known != nil {
		if known.key.retired || !fits(known.aead) {
			return nil
		}
		return known
	}
	for _, key := range o.keys[role] {
		if aead := key.secret.gmac(role, name); fits(aead) {
			return &sender{aead: aead, key: key}
		}
	}
	return nil
}
