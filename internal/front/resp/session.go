package resp

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/sys/tcpraw"
)

const readBuffer = 16 << 10

// session is one connection.
type session struct {
	server *Server
	conn   net.Conn
	id     int64
	reader reader
	outbox *outbox
	// trusted says that the client has given the password, or that there is none.
	trusted atomic.Bool
	quit    bool

	dialect                   dialect
	name, library, libVersion string

	// pipeline holds the commands that have been read but not run, and replies those not yet sent.
	pipeline     []*step
	pipelineSize int
	replies      []byte
	// lone counts the step, if any, that startLone has left to a callback.
	lone sync.WaitGroup
	// transaction is nil outside MULTI.
	transaction *transaction

	// hit says that the cache answered the last command. unread is what serveHits has taken from raw, and left.
	hit    bool
	raw    *tcpraw.Conn
	unread []byte
}

func newSession(s *Server, conn net.Conn, id int64) *session {
	if s.cfg.TLS != nil {
		conn = secured{tls.Server(conn, s.cfg.TLS)}
	}
	c := &session{server: s, conn: conn, id: id, outbox: newOutbox(conn, &s.memory)}
	c.reader = reader{in: bufio.NewReaderSize(c, readBuffer), memory: loan{from: &s.memory}}
	c.trust(s.cfg.Password == "" && s.cfg.TLS == nil)
	return c
}

func (c *session) trust(trusted bool) {
	c.trusted.Store(trusted)
	var deadline time.Time
	if !trusted {
		deadline = time.Now().Add(authTimeout)
	}
	_ = c.conn.SetReadDeadline(deadline) // fails only if Read will
}

func (c *session) serve() {
	defer c.close()
	if !c.greet() {
		return
	}
	for !c.quit {
		if c.hit {
			c.serveHits()
			c.hit = false
		}
		args, err := c.reader.next(c.trusted.Load())
		if err == nil {
			c.add(c.dispatch(args))
		} else if _, skipped := errors.AsType[skipError](err); skipped {
			c.add(c.reject(nil, err.Error()))
		} else if _, garbled := errors.AsType[protocolError](err); garbled {
			c.add(failure(err.Error()))
			return
		} else {
			return
		}
	}
}

// Read first answers what has been read so far. A pipeline is thus batched as far as it has arrived.
func (c *session) Read(p []byte) (int, error) {
	if n := copy(p, c.unread); n > 0 {
		c.unread = c.unread[n:]
		return n, nil
	}
	if c.startLone() {
		defer c.lone.Wait()
	} else if err := c.flush(); err != nil {
		return 0, err
	}
	if c.server.closing.Load() {
		return 0, io.EOF
	}
	return c.conn.Read(p)
}

func (c *session) flush() error {
	c.runPipeline()
	return c.send()
}

func (c *session) send() error {
	limit := allowance
	if c.trusted.Load() {
		limit = maxUnread
	}
	err := c.outbox.send(c.replies, limit)
	if c.replies = c.replies[:0]; cap(c.replies) > allowance {
		c.replies = nil
	}
	c.quit = c.quit || err != nil
	return err
}

func (c *session) close() {
	c.endTransaction()
	c.reader.memory.resize(0)
	_ = c.flush() // nobody is left to tell
	c.outbox.drain()
	socket := c.conn
	if conn, ok := c.conn.(secured); ok {
		_ = conn.CloseWrite() // the farewell, which gives up after 5 s
		socket = conn.NetConn()
	}
	// Closing over unread input resets the connection, which can destroy the last replies.
	if tcp, ok := socket.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_ = tcp.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
		_, _ = io.Copy(io.Discard, tcp)
	}
	_ = c.conn.Close()
}
