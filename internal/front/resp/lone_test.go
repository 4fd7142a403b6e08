package resp

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/redcon"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// The race detector checks that a session passes cleanly between its goroutine and the callbacks.
func TestLoneCommandsKeepTheirOrderBesideAClientThatDoesNotRead(t *testing.T) {
	cluster := rig.Start(t, rig.Options{Replicas: 1})
	local, err := client.Open(inhouse.With(t.Context(), inhouse.Options{GroupCommit: true}), client.Config{ClusterFile: cluster.File})
	if err != nil {
		t.Fatal(err)
	}
	defer local.Close()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer Serve(l, Config{Client: local, Timeout: rig.Patience, Logger: slog.Default()}).Close()

	// converse sends each command in a write of its own, without waiting for replies.
	converse := func(commands []string, want string, before func()) {
		conn, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(rig.Patience)) // fails only if Write will
		for _, command := range commands {
			if _, err := io.WriteString(conn, command+"\r\n"); err != nil {
				t.Error(err)
			}
		}
		in, got := bufio.NewReader(conn), make([]byte, len(want))
		_, _ = in.Peek(1) // an error shows below
		before()
		if _, err := io.ReadFull(in, got); err != nil || string(got) != want {
			t.Errorf("%.60q got %.60q, %v", commands, got, err)
		}
	}
	large := strings.Repeat("v", client.MaxValue)
	if err := local.Put(t.Context(), []byte("large"), []byte(large)); err != nil {
		t.Fatal(err)
	}
	converse([]string{"GET large"}, string(redcon.AppendBulkString(nil, large)), func() {
		var others sync.WaitGroup
		defer others.Wait()
		for n := range 32 {
			others.Go(func() {
				for i := 1; i < 10; i++ {
					incr, get := fmt.Sprint("INCR k", n), fmt.Sprint("GET k", n)
					converse([]string{incr, get, "GET none", "PING"}, fmt.Sprintf(":%d\r\n$1\r\n%[1]d\r\n$-1\r\n+PONG\r\n", i), func() {})
				}
			})
		}
	})
}
