package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"net/netip"
	"sync/atomic"
)

// Mint is what the threads of one run of a replica share to make cookies.
//
// A cookie is a secret function of the client and its address, plus the era in which
// it was made. An era begins whenever a thread forgets clients. So the cookie shows
// that the client receives at its address, and that the thread would know a replay.
type Mint struct {
	secret Key
	era    atomic.Uint64
}

// NewMint returns a Mint that honours no earlier cookie.
func NewMint() *Mint {
	m := new(Mint)
	_, _ = rand.Read(m.secret[:]) // documented never to fail
	return m
}

// Cookies makes and checks the cookies of one thread.
type Cookies struct {
	era   *atomic.Uint64
	block cipher.Block
	buf   [aes.BlockSize]byte
}

// Cookies returns the Cookies of the thread that uses o, whose eras it then counts.
func (m *Mint) Cookies(o *Opener) *Cookies {
	o.senders[FromClient].eras = &m.era
	return &Cookies{era: &m.era, block: m.secret.cipher(FromClient, 0)}
}

func (c *Cookies) base(client uint64, from netip.AddrPort) uint64 {
	clear(c.buf[:])
	appendAddr(le.AppendUint64(c.buf[:0], client), from)
	c.block.Encrypt(c.buf[:], c.buf[:])
	return le.Uint64(c.buf[:])
}

// For returns a cookie for a client at an address, which every thread honours for now.
func (c *Cookies) For(client uint64, from netip.AddrPort) uint64 {
	return c.base(client, from) + c.era.Load()
}

// Honours checks the cookie of a datagram that this thread has opened.
func (c *Cookies) Honours(cookie uint64, h *Header, from netip.AddrPort) bool {
	era := cookie - c.base(h.Sender, from)
	return h.era <= era && era <= c.era.Load()
}
