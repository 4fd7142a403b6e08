package caller

import (
	"slices"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// keys is the Caller's key, and what it knows of the cluster's encryption.
type keys struct {
	key    wire.Key
	sealer *wire.Sealer
	opener *wire.Opener
	// unanswered says that no notice has come since the last probe. keyAt is when NextKey may be called again.
	unanswered bool
	keyAt      moment

	encrypting     bool
	leaderEncrypts atomic.Bool
	// out holds the last encrypted datagram. inPlace is for the port, which may seal while it sends that.
	out, inPlace []byte
}

// useKey makes the Caller a stranger with a new name. The cookies that it then gets make it send
// again what is unanswered, in the same sessions.
func (c *Caller) useKey(key wire.Key) {
	c.key = key
	c.sealer, c.opener = wire.NewSealer(c.cfg.Cluster, key, wire.FromClient), wire.NewClientOpener(c.cfg.Cluster, key)
}

// followKey runs before each probe. Silence is all that a retired key gets, so after an unanswered
// probe it looks for a newer one.
func (c *Caller) followKey() {
	if c.unanswered && c.cfg.NextKey != nil && c.now >= c.keyAt {
		c.keyAt = c.now + maxProbe
		if key := c.cfg.NextKey(); key != c.key {
			c.useKey(key)
		}
	}
	c.unanswered = true
}

// seal returns what to send for a datagram from wire.Begin. It may be in buf.
func (c *Caller) seal(buf *[]byte, h wire.Header, datagram []byte) []byte {
	if c.encrypting {
		*buf = c.sealer.Encrypt(*buf, h, datagram, nil)
		return *buf
	}
	c.sealer.Seal(h, datagram, nil)
	return datagram
}

// hearEncryption learns of the switch from a datagram that was meant for this Caller. No data is sent
// to a replica before its first notice, which is encrypted if the cluster is. The Caller encrypts
// while any member's last notice was, so one that has missed the switch cannot turn it off.
func (cl *cluster) hearEncryption(from *peer, h *wire.Header, leads bool) {
	if from.encrypts, cl.unanswered = h.Encrypted, false; h.Encrypted {
		from.encryptedAt = cl.now
	}
	cl.encrypts = slices.ContainsFunc(cl.peers, func(p *peer) bool { return p.encrypts })
	cl.encrypting = cl.encrypts || slices.ContainsFunc(cl.dispatcher.active, func(sh *shard) bool { return sh.cluster.encrypts })
	if leads || cl.leader == nil {
		cl.leaderEncrypts.Store(h.Encrypted)
	}
}

// Encrypts reports whether the cluster encrypts, as last heard.
func (c *Caller) Encrypts() bool { return c.leaderEncrypts.Load() }

// ReadOnly reports whether the Caller's key is read-only.
func (c *Caller) ReadOnly() bool { return c.cfg.Marks&wire.ReadOnly != 0 }
