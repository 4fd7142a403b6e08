package control

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// fixture is replica 1's control port, and a caller of each role.
type fixture struct {
	server                 *Server
	member                 wire.Member
	client, replica, admin *Client
	dir                    string
}

func newFixture(t *testing.T) *fixture {
	dir := t.TempDir()
	admin := must(config.Create(dir, config.Spec{Logs: 1, MTU: 1500, Durability: config.Disk, Members: must(config.Loopback(2, 7400))}, nil))
	f := &fixture{
		server:  NewServer(must(config.LoadReplica(config.ReplicaDir(dir, 1))).Cluster.TLS, slog.New(slog.DiscardHandler)),
		client:  NewClient(must(config.LoadCluster(dir)).TLS),
		replica: NewClient(must(config.LoadReplica(config.ReplicaDir(dir, 2))).Cluster.TLS),
		admin:   NewClient(admin.Cluster.TLS),
		dir:     dir,
	}
	f.member = wire.Member{ID: 1, Control: must(f.server.Listen(netip.MustParseAddrPort("127.0.0.1:0")))}
	t.Cleanup(func() { _ = f.server.Close() })
	Handle(f.server, "GET /hello", Anyone, hello)
	return f
}

func hello(context.Context, None) (string, error) { return "hello", nil }

func TestRolesGuardRoutes(t *testing.T) {
	f := newFixture(t)
	Handle(f.server, "GET /admin", AdminOnly, hello)
	Handle(f.server, "GET /peer", ReplicaOnly, hello)
	for name, c := range map[string]*Client{"client": f.client, "replica 2": f.replica, "admin": f.admin} {
		for path, allowed := range map[string]bool{"/hello": true, "/admin": c == f.admin, "/peer": c == f.replica} {
			got, err := Get[string](t.Context(), c, f.member, path)
			if allowed && got != "hello" || !allowed && CodeOf(err) != Forbidden {
				t.Errorf("%s at %s: %q, %v", name, path, got, err)
			}
		}
	}
}

func TestOnlyTheNamedReplicaOfThisClusterIsBelieved(t *testing.T) {
	f, other := newFixture(t), newFixture(t)
	posing := NewServer(f.client.creds, slog.New(slog.DiscardHandler))
	Handle(posing, "GET /hello", Anyone, hello)
	defer posing.Close()
	for name, to := range map[string]wire.Member{
		"another replica": {ID: 2, Control: f.member.Control},
		"another cluster": other.member,
		"a client's key":  {ID: 1, Control: must(posing.Listen(netip.MustParseAddrPort("127.0.0.1:0")))},
	} {
		if _, err := Get[string](t.Context(), f.admin, to, "/hello"); !errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), "certificate") {
			t.Errorf("%s: %v", name, err)
		}
	}

	// A caller that does believe the replica, but holds another cluster's key.
	other.admin.transport(1).TLSClientConfig.RootCAs = f.admin.creds.Client(1).RootCAs
	if got, err := Get[string](t.Context(), other.admin, f.member, "/hello"); !errors.Is(err, ErrUnreachable) {
		t.Errorf("another cluster's admin got %q, %v", got, err)
	}
}

func TestErrorsAndLimits(t *testing.T) {
	f := newFixture(t)
	Handle(f.server, "POST /length", Anyone, func(_ context.Context, s string) (int, error) {
		if s == "" {
			return 0, Errorf(Refused, "empty")
		}
		return len(s), nil
	})
	if n, err := Post[int](t.Context(), f.client, f.member, "/length", "abc"); n != 3 {
		t.Errorf("got %d, %v", n, err)
	}
	if _, err := Post[int](t.Context(), f.client, f.member, "/length", ""); CodeOf(err) != Refused || err.Error() != "replica 1: empty" {
		t.Errorf("a refusal: %v", err)
	}
	if _, err := Post[int](t.Context(), f.client, f.member, "/length", 5); CodeOf(err) != Invalid {
		t.Errorf("the wrong type: %v", err)
	}
	if _, err := Post[int](t.Context(), f.client, f.member, "/length", strings.Repeat("x", maxClientBody)); CodeOf(err) != Invalid {
		t.Errorf("too large: %v", err)
	}
	if _, err := Get[int](t.Context(), f.client, f.member, "/later"); CodeOf(err) != NotFound {
		t.Errorf("an unknown route: %v", err)
	}
}

func TestCloseCancelsHandlersAndWaitsForThem(t *testing.T) {
	f := newFixture(t)
	entered, finished := make(chan struct{}), false
	Handle(f.server, "GET /slow", Anyone, func(ctx context.Context, _ None) (None, error) {
		close(entered)
		<-ctx.Done()
		finished = true
		return None{}, nil
	})
	go func() { _, _ = Get[None](t.Context(), f.client, f.member, "/slow") }()
	<-entered
	if err := f.server.Close(); err != nil || !finished {
		t.Fatalf("finished %v, %v", finished, err)
	}
}

// A replica that fails to start closes its port at once, and may be started again.
func TestCloseFreesThePort(t *testing.T) {
	f := newFixture(t)
	for range 100 {
		s := NewServer(f.admin.creds, slog.New(slog.DiscardHandler))
		addr := must(s.Listen(netip.MustParseAddrPort("127.0.0.1:0")))
		if err := s.Close(); err != nil {
			t.Fatal(err)
		}
		again, err := net.Listen("tcp4", addr.String())
		if err != nil {
			t.Fatal(err)
		}
		_ = again.Close()
	}
}

func TestSilentConnectionsGiveWay(t *testing.T) {
	g := newConnLimiter(nil)
	var peers []net.Conn
	for range maxConnections + 1 {
		ours, theirs := net.Pipe()
		if peers = append(peers, theirs); !g.admit(ours) {
			t.Fatal("refused while silent connections were held")
		}
	}
	_ = peers[0].SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := peers[0].Read(make([]byte, 1)); !errors.Is(err, io.EOF) || len(g.open) != maxConnections {
		t.Fatalf("%d are open, and the oldest reads %v", len(g.open), err)
	}
}
