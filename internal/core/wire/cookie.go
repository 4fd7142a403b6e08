package wire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"net/netip"
	"sync/atomic"
)

// CookieSecret is what the threads of one run of a replica share to make cookies.
//
// A replica gives a client a cookie, which the client puts in every request. It is a secret
// function of the client and its address, so it proves that the client receives at that address.
// Without that, large answers could be aimed at a third party.
//
// A cookie also carries the era in which it was made. An Opener remembers only so many clients,
// and a new era begins whenever one forgets some. A client that it meets afterwards needs a cookie
// of that era or later, so the old datagrams of a forgotten client cannot be replayed.
type CookieSecret struct {
	secret Key
	era    atomic.Uint64
}

// NewCookieSecret returns a CookieSecret that accepts no earlier cookie.
func NewCookieSecret() *CookieSecret {
	s := new(CookieSecret)
	_, _ = rand.Read(s.secret[:]) // documented never to fail
	return s
}

// Cookies makes and checks the cookies of one thread.
type Cookies struct {
	era   *atomic.Uint64
	block cipher.Block
	buf   [aes.BlockSize]byte
}

// Cookies returns the Cookies for the thread that uses o. From then on, o starts a new era when it
// forgets clients.
func (s *CookieSecret) Cookies(o *Opener) *Cookies {
	o.senders[FromClient].eras = &s.era
	return &Cookies{era: &s.era, block: s.secret.cipher(FromClient, 0)}
}

func (c *Cookies) base(client uint64, from netip.AddrPort) uint64 {
	clear(c.buf[:])
	appendAddr(le.AppendUint64(c.buf[:0], client), from)
	if ip := from.Addr().Unmap(); ip.Is6() {
		// A CBC-MAC of two blocks. The mark keeps the first from being that of an IPv4 client.
		c.buf[aes.BlockSize-1] = 6
		c.block.Encrypt(c.buf[:], c.buf[:])
		for i, b := range ip.As16() {
			c.buf[i] ^= b
		}
	}
	c.block.Encrypt(c.buf[:], c.buf[:])
	return le.Uint64(c.buf[:])
}

// For returns a cookie for a client at an address, which every thread accepts for now.
func (c *Cookies) For(client uint64, from netip.AddrPort) uint64 {
	return c.base(client, from) + c.era.Load()
}

// Accepts checks the cookie of a datagram that this thread has opened.
func (c *Cookies) Accepts(cookie uint64, h *Header, from netip.AddrPort) bool {
	era := cookie - c.base(h.Sender, from)
	return h.era <= era && era <= c.era.Load()
}
