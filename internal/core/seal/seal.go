// Package seal decides which key protects each datagram of a host, and whether it is encrypted.
// Package wire does the cryptography.
//
// A host has one Source, which any thread may read or replace. Each lane has an Endpoint, which
// follows the Source. Neither knows of logs or shards, so any number of engines can share them.
//
// These always hold:
//
//   - While encryption is on, nothing is sent in the clear but to a client that cannot decrypt. That
//     one gets refusals, and the results of its own requests from before the switch.
//   - An encrypted request gets an encrypted answer, even from a host that has missed the switch.
//   - An authentic datagram is accepted whether it is encrypted or not. Dropping it would not take
//     its bytes off the network, and so the switch costs no retransmission.
//   - Once a key has left the Source, nothing is opened or sealed with it.
package seal

import (
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

// Keys is a host's secrets at one time. It never changes once a Source has it.
type Keys struct {
	// Clients, ReadOnly and Replicas are the keys that are accepted from each, oldest first.
	Clients, ReadOnly, Replicas []wire.Key
	// Own seals what this host sends to replicas.
	Own     wire.Key
	Encrypt bool
}

// Plain returns the Keys of a cluster that has never changed its keys, and does not encrypt.
func Plain(client, replica wire.Key) Keys {
	return Keys{Clients: []wire.Key{client}, Replicas: []wire.Key{replica}, Own: replica}
}

// HostKey returns the client key that only the holders of a replica key have.
func HostKey(replica wire.Key) wire.Key { return replica.Derive("host as client") }

// Source holds a host's current Keys.
type Source struct{ keys atomic.Pointer[Keys] }

// NewSource returns a Source that starts with keys.
func NewSource(keys Keys) *Source {
	s := new(Source)
	s.Set(keys)
	return s
}

// Set replaces the keys. Every Endpoint uses them from its next datagram on.
func (s *Source) Set(keys Keys) { s.keys.Store(&keys) }

// ClientKey returns the newest key of plain clients.
func (s *Source) ClientKey() wire.Key {
	clients := s.keys.Load().Clients
	return clients[len(clients)-1]
}

// HostKey returns the client key whose requests are marked wire.FromHost.
func (s *Source) HostKey() wire.Key { return HostKey(s.keys.Load().Own) }

// Endpoint opens and seals the datagrams of one lane.
type Endpoint struct {
	source  *Source
	cluster uint64
	keys    *Keys

	opener     *wire.Opener
	toReplicas *wire.Sealer
	clients    []accepted
	// out holds the last encrypted datagram. InPlace has its own buffer, since a port calls it
	// while it sends out.
	out, inPlace []byte
}

// accepted is a key that clients may hold.
type accepted struct {
	id     wire.KeyID
	marks  wire.Marks
	sealer *wire.Sealer
}

// NewEndpoint returns an Endpoint for a lane of the replica self. With 0 it is a host's, whose
// member id differs from shard to shard, and the caller must check Header.To.
func NewEndpoint(source *Source, cluster uint64, self uint16) *Endpoint {
	e := &Endpoint{source: source, cluster: cluster, opener: wire.NewOpener(cluster, self)}
	e.follow()
	return e
}

// Cookies returns the lane's Cookies.
func (e *Endpoint) Cookies(secret *wire.CookieSecret) *wire.Cookies { return secret.Cookies(e.opener) }

func (e *Endpoint) follow() {
	if keys := e.source.keys.Load(); keys != e.keys {
		e.adopt(keys)
	}
}

func (e *Endpoint) adopt(keys *Keys) {
	var secrets []wire.Key
	var clients []accepted
	accept := func(secret wire.Key, marks wire.Marks) {
		key := e.find(secret.ID())
		if key == nil {
			key = &accepted{secret.ID(), marks, wire.NewSealer(e.cluster, secret, wire.ToClient)}
		}
		secrets, clients = append(secrets, secret), append(clients, *key)
	}
	for _, secret := range keys.Clients {
		accept(secret, 0)
	}
	for _, secret := range keys.ReadOnly {
		accept(secret, wire.ReadOnly)
	}
	for _, secret := range keys.Replicas {
		accept(HostKey(secret), wire.FromHost)
	}
	if e.keys == nil || e.keys.Own != keys.Own {
		e.toReplicas = wire.NewSealer(e.cluster, keys.Own, wire.BetweenReplicas)
	}
	e.opener.Accept(wire.FromClient, secrets...)
	e.opener.Accept(wire.BetweenReplicas, keys.Replicas...)
	e.keys, e.clients = keys, clients
}

func (e *Endpoint) find(id wire.KeyID) *accepted {
	for i := range e.clients {
		if e.clients[i].id == id {
			return &e.clients[i]
		}
	}
	return nil
}

// Open authenticates a datagram, and decrypts it where it lies.
func (e *Endpoint) Open(p []byte) (wire.Header, []byte, error) {
	e.follow()
	return e.opener.Open(p)
}

// Client is what a datagram's seal says of the client that sent it, and so how to answer.
type Client struct {
	wire.Sealing
	Marks wire.Marks
}

// Client describes the sender of a client's datagram that Open has returned.
func (e *Endpoint) Client(h *wire.Header) Client {
	c := Client{Sealing: h.Sealing, Marks: wire.ReadOnly} // the least rights, if the key has just been retired
	if key := e.find(c.Key); key != nil {
		c.Marks = key.marks
	}
	if e.keys.Encrypt && !c.CanDecrypt {
		c.Marks |= wire.MustEncrypt
	}
	return c
}

// ToReplica seals the datagram that is head and then the spans, and returns what to send in their
// place, which is valid until the next call. The body is never changed: the log and the other
// followers share it.
func (e *Endpoint) ToReplica(h wire.Header, head []byte, spans []nvm.Span) ([]byte, []nvm.Span) {
	return e.toReplica(&e.out, h, head, spans)
}

func (e *Endpoint) toReplica(buf *[]byte, h wire.Header, head []byte, spans []nvm.Span) ([]byte, []nvm.Span) {
	if e.follow(); e.keys.Encrypt {
		*buf = e.toReplicas.Encrypt(*buf, h, head, spans)
		return *buf, nil
	}
	e.toReplicas.Seal(h, head, spans)
	return head, spans
}

// ToClient is ToReplica for a client. It returns nil if the datagram must not be sent.
func (e *Endpoint) ToClient(to Client, h wire.Header, datagram []byte) []byte {
	return e.toClient(&e.out, to, h, datagram)
}

func (e *Endpoint) toClient(buf *[]byte, to Client, h wire.Header, datagram []byte) []byte {
	e.follow()
	switch key := e.find(to.Key); {
	case key == nil:
		return nil
	// A notice holds no data, and follows only the switch. That is how a client learns of it.
	case e.keys.Encrypt && to.CanDecrypt, to.Encrypted && h.Kind != wire.KindNotice:
		*buf = key.sealer.Encrypt(*buf, h, datagram, nil)
		return *buf
	case e.keys.Encrypt && to.Marks&wire.MustEncrypt == 0:
		return nil // it was asked for before the switch; the client asks again, and is refused
	default:
		key.sealer.Seal(h, datagram, nil)
		return datagram
	}
}

// InPlace seals a datagram where it lies. For a client, h must have the Sealing that Open returned
// for it. A datagram that must not be sent becomes zeros, which no receiver takes.
func (e *Endpoint) InPlace(h wire.Header, datagram []byte) {
	var sealed []byte
	if h.Kind.Role() == wire.ToClient {
		sealed = e.toClient(&e.inPlace, e.Client(&h), h, datagram)
	} else {
		sealed, _ = e.toReplica(&e.inPlace, h, datagram, nil)
	}
	clear(datagram[copy(datagram, sealed):])
}
