package resp

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"
)

const (
	handshakeTimeout = 10 * time.Second
	// complaintEvery spaces out the log's lines about failed handshakes, which anyone can cause.
	complaintEvery = 10 * time.Second
	// handshakeRecord is the first byte that a TLS client sends. No command starts with it.
	handshakeRecord = 0x16
)

var (
	errPlainClient = errors.New("this port takes only TLS; connect with redis-cli --tls, or a rediss:// URL")
	errTLSClient   = errors.New("this port has no TLS; serve needs --resp-tls-cert and --resp-tls-key for that")
)

// secured is a TLS connection whose Close never waits. That of tls.Conn writes a farewell
// first, and connections are closed under locks.
type secured struct{ *tls.Conn }

func (s secured) Close() error { return s.NetConn().Close() }

// greet reports whether the client and the port agree on TLS. Until they do, the session is
// not trusted, so a full server drops it first.
func (c *session) greet() bool {
	var err error
	if conn, ok := c.conn.(secured); ok {
		err = c.handshake(conn)
	} else if first, _ := c.reader.in.Peek(1); len(first) == 0 {
		return false
	} else if first[0] == handshakeRecord {
		err = errTLSClient
		c.add(failure("ERR " + err.Error()))
	}
	// A health check connects and leaves, and a full or closing server hangs up itself.
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) && !c.server.closing.Load() {
		c.server.complain(c.conn.RemoteAddr(), err)
	}
	return err == nil
}

func (c *session) handshake(conn secured) error {
	_ = conn.SetDeadline(time.Now().Add(handshakeTimeout)) // fails only if Handshake will
	err := conn.Handshake()
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		_, _ = io.WriteString(plain.Conn, "-ERR "+errPlainClient.Error()+"\r\n") // a new socket has room for it
		return errPlainClient
	}
	if err == nil {
		_ = conn.SetWriteDeadline(time.Time{})
		c.trust(c.server.cfg.Password == "")
	}
	return err
}

func (s *Server) complain(client net.Addr, err error) {
	s.mu.Lock()
	due := time.Since(s.complained) >= complaintEvery
	if due {
		s.complained = time.Now()
	}
	s.mu.Unlock()
	if due {
		s.cfg.Logger.Warn("a Redis client's TLS handshake failed", "client", client, "error", err)
	}
}
