// Package control is the control port, which carries what is too rare or too large for datagrams:
// status, operators' commands, patches and checkpoints. It is HTTP over mutual TLS 1.3.
//
// The package owns the listener and its connections, and each request runs on a goroutine of its own.
// Every route names the roles that may call it, and the caller's certificate gives its role. Without
// that, the widely shared client key could change the membership or copy the store.
package control

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
)

const (
	// maxBody bounds a JSON request or reply. The largest value fits, in base64.
	maxBody = 32 << 20
	// maxClientBody is the bound for holders of the widely shared client key.
	maxClientBody = 1 << 20

	handshakeTimeout = 5 * time.Second
	idleTimeout      = time.Minute
	// stallTimeout is how long either end waits for the other to move a byte.
	stallTimeout = 20 * time.Second
)

// Access lists the roles that may use a route.
type Access []config.Role

// The kinds of access.
var (
	// Watchers is Anyone and read-only clients.
	Watchers       = Access{config.RoleReadOnly, config.RoleClient, config.RoleReplica, config.RoleAdmin}
	Anyone         = Access{config.RoleClient, config.RoleReplica, config.RoleAdmin}
	ReplicaOrAdmin = Access{config.RoleReplica, config.RoleAdmin}
	ReplicaOnly    = Access{config.RoleReplica}
	AdminOnly      = Access{config.RoleAdmin}
)

// None is the request or reply of a route that needs none.
type None struct{}

// Server is one replica's control port. Add its routes, then call Listen.
type Server struct {
	mux    *http.ServeMux
	http   *http.Server
	creds  config.Credentials
	cancel context.CancelFunc
	// unlisted is the routes that take certificates which the keyring does not list.
	unlisted []string
	// running is held for reading by every handler, so that Close can wait for them.
	running sync.RWMutex
	// serving lasts until the port is free again.
	serving sync.WaitGroup
}

// NewServer returns a Server with no routes.
func NewServer(creds config.Credentials, logger *slog.Logger) *Server {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{mux: http.NewServeMux(), creds: creds, cancel: cancel}
	s.http = &http.Server{
		Handler:           s.mux,
		ReadHeaderTimeout: handshakeTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    16 << 10,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		// Anyone can cause a failed handshake, so it must not be able to fill the log.
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
	}
	return s
}

// Listen binds addr, serves in the background until Close, and returns the bound address.
func (s *Server) Listen(addr netip.AddrPort) (netip.AddrPort, error) {
	network := "tcp"
	if addr.Addr().Is4() {
		network = "tcp4" // or 0.0.0.0 would open IPv6 too
	}
	tcp, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(addr))
	if err != nil {
		return addr, fmt.Errorf("opening the control port: %w", err)
	}
	limiter := newConnLimiter(tcp)
	s.http.ConnState = limiter.track
	s.serving.Go(func() { _ = s.http.Serve(tls.NewListener(limiter, s.creds.Server())) }) // ends only on Close
	return netip.ParseAddrPort(tcp.Addr().String())
}

// Close drops the connections, cancels the handlers' contexts and waits for them.
func (s *Server) Close() error {
	s.cancel()
	err := s.http.Close()
	s.serving.Wait()
	s.running.Lock()
	defer s.running.Unlock()
	return err
}

// Handle adds a JSON route, such as "POST /v1/flush". The caller gets a
// handler's *Error as it is, and any other error as Failed.
func Handle[In, Out any](s *Server, pattern string, access Access, handler func(context.Context, In) (Out, error)) {
	route(s, pattern, access, func(ctx context.Context, w http.ResponseWriter, in In) error {
		out, err := handler(ctx, in)
		if err == nil {
			reply(w, http.StatusOK, out)
		}
		return err
	})
}

// AdmitUnlisted opens a route to certificates that the keyring does not list, which may have been
// retired. Its handler must take nothing on the caller's word.
func (s *Server) AdmitUnlisted(pattern string) { s.unlisted = append(s.unlisted, pattern) }

func route[In any](s *Server, pattern string, access Access, serve func(context.Context, http.ResponseWriter, In) error) {
	s.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		s.running.RLock()
		defer s.running.RUnlock()
		caller := config.IdentityOf(r.TLS.PeerCertificates[0])
		var in In
		err := r.Context().Err()
		if retired := s.creds.Accepts(r.TLS.PeerCertificates[0]); retired != nil && !slices.Contains(s.unlisted, pattern) {
			w.Header().Set("Connection", "close") // the caller may have a newer certificate by now
			err = Errorf(Forbidden, "%v", retired)
		}
		if err == nil && !slices.Contains(access, caller.Role) {
			err = Errorf(Forbidden, "%s needs the key of %v, not of %s", r.URL.Path, access, caller)
		}
		if err == nil {
			err = readRequest(w, r, caller, &in)
		}
		ctx := r.Context()
		if err == nil {
			ctx, err = withShard(ctx, r.URL)
		}
		if err == nil {
			err = serve(ctx, w, in)
		}
		if err != nil {
			e := asError(err)
			reply(w, int(e.Code), e)
		}
	})
}

func readRequest[In any](w http.ResponseWriter, r *http.Request, caller config.Identity, in *In) error {
	limit := int64(maxBody)
	if caller.Role == config.RoleClient || caller.Role == config.RoleReadOnly {
		limit = maxClientBody
	}
	conn := http.NewResponseController(w)
	if err := conn.SetReadDeadline(time.Now().Add(stallTimeout)); err != nil {
		return err
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return Errorf(Invalid, "the request is larger than the limit of %d bytes", limit)
	}
	if err == nil && len(body) > 0 {
		err = json.Unmarshal(body, in)
	}
	if err != nil {
		return Errorf(Invalid, "reading the request: %v", err)
	}
	return conn.SetReadDeadline(time.Time{})
}

// reply ignores errors: the caller has gone, and nobody else is to be told.
func reply[Out any](w http.ResponseWriter, code int, out Out) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(stallTimeout))
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(out)
}
