// Package resp serves an Eyewall cluster's keys over the Redis protocol.
//
// Replies are encoded by redcon. Its server is not used, because it buffers a
// command of any size before the handler can ask who sent it.
package resp

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/eyewall-io/eyewall/client"
)

const (
	maxConnections = 10000
	// authTimeout is how long a connection may stay without the password.
	authTimeout = time.Minute
	// closeGrace is how long Close lets the commands under way finish.
	closeGrace = 2 * time.Second
)

// Config describes a Server.
type Config struct {
	Client *client.Client
	// Password is empty if none is needed.
	Password string
	// TLS is nil for a plain port.
	TLS *tls.Config
	// Timeout bounds each call to the cluster.
	Timeout time.Duration
	// Version is Eyewall's, for INFO.
	Version string
	Logger  *slog.Logger
}

// Server answers Redis clients.
type Server struct {
	cfg      Config
	listener net.Listener
	started  time.Time
	password [sha256.Size]byte
	cursors  cursors
	memory   budget
	limit    int

	deadlines deadlines
	cancel    context.CancelFunc
	closing   atomic.Bool
	running   sync.WaitGroup

	mu       sync.Mutex
	sessions map[*session]struct{}
	lastID   int64
	// complained is when a failed handshake was last logged.
	complained time.Time
}

// Serve answers on l, which it takes over, until Close.
func Serve(l net.Listener, cfg Config) *Server {
	s := &Server{
		cfg: cfg, listener: l, started: time.Now(), password: sha256.Sum256([]byte(cfg.Password)),
		limit: maxConnections, sessions: map[*session]struct{}{},
	}
	// The replica's store needs descriptors too.
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		s.limit = int(min(maxConnections, files.Cur/2))
	}
	s.deadlines.parent, s.cancel = context.WithCancel(context.Background())
	s.deadlines.timeout = cfg.Timeout
	s.running.Go(s.accept)
	return s
}

func (s *Server) accept() {
	for {
		conn, err := s.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.cfg.Logger.Warn("cannot accept a Redis client", "error", err)
			time.Sleep(time.Second)
			continue
		}
		c := s.admit(conn)
		if c == nil {
			_, _ = conn.Write([]byte("-ERR max number of clients reached\r\n")) // a new socket has room for it
			_ = conn.Close()
			continue
		}
		s.running.Go(func() {
			c.serve()
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.sessions, c)
		})
	}
}

// admit returns nil if the server is full. Strangers cannot fill it: the oldest gives way.
func (s *Server) admit(conn net.Conn) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.sessions) >= s.limit {
		var oldest *session
		for c := range s.sessions {
			if !c.trusted.Load() && (oldest == nil || c.id < oldest.id) {
				oldest = c
			}
		}
		if oldest == nil {
			return nil
		}
		_ = oldest.conn.Close()
		delete(s.sessions, oldest)
	}
	s.lastID++
	c := newSession(s, conn, s.lastID)
	s.sessions[c] = struct{}{}
	return c
}

// accepts compares digests, so that its time does not depend on the password, or on its length.
func (s *Server) accepts(password []byte) bool {
	given := sha256.Sum256(password)
	return s.cfg.Password == "" || subtle.ConstantTimeCompare(given[:], s.password[:]) == 1
}

// Connections returns the number of open connections.
func (s *Server) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.sessions)
}

// Close stops reading, gives the commands under way a moment to be answered, and disconnects.
func (s *Server) Close() error {
	s.closing.Store(true)
	err := s.listener.Close()
	s.eachConn(func(conn net.Conn) { _ = conn.SetReadDeadline(time.Now()) })
	// Calls are ended before their connections, so that a write can still say that its outcome is unknown.
	defer time.AfterFunc(closeGrace, s.cancel).Stop()
	defer time.AfterFunc(closeGrace+time.Second, func() { s.eachConn(func(conn net.Conn) { _ = conn.Close() }) }).Stop()
	s.running.Wait()
	s.cancel()
	return err
}

func (s *Server) eachConn(f func(net.Conn)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.sessions {
		f(c.conn)
	}
}
