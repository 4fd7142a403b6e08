package control

import (
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"sync"
)

const maxConnections = 256

// connLimiter bounds the open connections. When full it drops the oldest one that has yet to make a
// request, or else the longest idle, so that silent connections cannot lock out the replicas.
type connLimiter struct {
	net.Listener

	mu     sync.Mutex
	open   map[net.Conn]struct{}
	unused []net.Conn
	idle   []net.Conn
}

func newConnLimiter(l net.Listener) *connLimiter {
	return &connLimiter{Listener: l, open: map[net.Conn]struct{}{}}
}

func (c *connLimiter) Accept() (net.Conn, error) {
	for {
		conn, err := c.Listener.Accept()
		if err != nil || c.admit(conn) {
			return conn, err
		}
		_ = conn.Close()
	}
}

func (c *connLimiter) admit(conn net.Conn) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.open) >= maxConnections {
		spare := slices.Concat(c.unused, c.idle)
		if len(spare) == 0 {
			return false
		}
		c.unlist(spare[0])
		delete(c.open, spare[0])
		_ = spare[0].Close()
	}
	c.open[conn] = struct{}{}
	c.unused = append(c.unused, conn)
	return true
}

func (c *connLimiter) unlist(conn net.Conn) {
	same := func(other net.Conn) bool { return other == conn }
	c.unused, c.idle = slices.DeleteFunc(c.unused, same), slices.DeleteFunc(c.idle, same)
}

func (c *connLimiter) track(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, ok := c.open[conn]; !ok || state == http.StateNew {
		return
	}
	c.unlist(conn)
	if state == http.StateIdle {
		c.idle = append(c.idle, conn)
	} else if state != http.StateActive {
		delete(c.open, conn)
	}
}
