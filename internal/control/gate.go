package control

import (
	"crypto/tls"
	"net"
	"net/http"
	"slices"
	"sync"
)

const maxConnections = 256

// gate bounds connections. When full it drops the oldest one that has yet to
// make a request, or else the longest idle, so that silent connections cannot
// lock out the replicas.
type gate struct {
	net.Listener

	mu       sync.Mutex
	open     map[net.Conn]struct{}
	unproven []net.Conn
	idle     []net.Conn
}

func newGate(l net.Listener) *gate { return &gate{Listener: l, open: map[net.Conn]struct{}{}} }

func (g *gate) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		if err != nil || g.admit(conn) {
			return conn, err
		}
		_ = conn.Close()
	}
}

func (g *gate) admit(conn net.Conn) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.open) >= maxConnections {
		spare := slices.Concat(g.unproven, g.idle)
		if len(spare) == 0 {
			return false
		}
		g.unlist(spare[0])
		delete(g.open, spare[0])
		_ = spare[0].Close()
	}
	g.open[conn] = struct{}{}
	g.unproven = append(g.unproven, conn)
	return true
}

func (g *gate) unlist(conn net.Conn) {
	same := func(c net.Conn) bool { return c == conn }
	g.unproven, g.idle = slices.DeleteFunc(g.unproven, same), slices.DeleteFunc(g.idle, same)
}

func (g *gate) track(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, ok := g.open[conn]; !ok || state == http.StateNew {
		return
	}
	g.unlist(conn)
	if state == http.StateIdle {
		g.idle = append(g.idle, conn)
	} else if state != http.StateActive {
		delete(g.open, conn)
	}
}
