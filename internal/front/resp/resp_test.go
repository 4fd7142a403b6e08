package resp

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"path"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/tidwall/redcon"
)

func newReader(in io.Reader) *reader {
	return &reader{in: bufio.NewReaderSize(in, 16), memory: loan{from: new(budget)}}
}

// FuzzReader checks that whatever parses survives being encoded and read again, a byte at a time.
func FuzzReader(f *testing.F) {
	for _, seed := range []string{"*2\r\n$3\r\nGET\r\n$0\r\n\r\n", "set 'a\\'' \"\\x41\\n\"\r\n\r\nPING\n", "*1\r\n$2\r\nabc\r\n", "*-1\r\n*9\r\n$"} {
		f.Add([]byte(seed), true)
	}
	f.Fuzz(func(t *testing.T, input []byte, trusted bool) {
		for r := newReader(bytes.NewReader(input)); ; {
			args, err := r.next(trusted)
			if err != nil {
				return
			}
			encoded := redcon.AppendArray(nil, len(args))
			for _, arg := range args {
				encoded = redcon.AppendBulk(encoded, arg)
			}
			again, err := newReader(iotest.OneByteReader(bytes.NewReader(encoded))).next(true)
			if err != nil || !reflect.DeepEqual(args, again) {
				t.Fatalf("%q became %q, %v", args, again, err)
			}
		}
	})
}

// FuzzCommand plans a command, whose words are separated by spaces. A reply must be exactly one value.
func FuzzCommand(f *testing.F) {
	for _, seed := range []string{
		"set k v nx get", "mset a 1 b 2", "incrby k -9223372036854775808", "scan 7 match a* count 5 type string", "hello 3 auth default p setname n",
		"client setinfo lib-name x", "command docs get", "command getkeys mset a 1", "config get *", "auth a b", "select 0", "no\r\nsuch command",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		args := bytes.Split(line, []byte(" "))
		name := keyword(args[0])
		// These would ask the cluster. With any other cursor, SCAN stops after its options.
		if name == "info" || name == "scan" && len(args) > 1 && len(bytes.Trim(args[1], "0")) == 0 {
			return
		}
		conn, other := net.Pipe()
		defer conn.Close()
		defer other.Close()
		c := &session{server: &Server{}, conn: conn}
		c.trust(true)
		switch s := c.dispatch(args); {
		case s == nil:
			if !c.quit {
				t.Fatal("no reply, and the connection stays open")
			}
		case s.reply == nil:
			if s.batch.Len() == 0 || s.render == nil {
				t.Fatal("neither a reply nor a batch")
			}
		case !c.dialect.resp3: // redcon reads only version 2
			if n, _ := redcon.ReadNextRESP(s.reply); n != len(s.reply) {
				t.Fatalf("the reply %q is not one value", s.reply)
			}
		}
	})
}

// FuzzGlob compares with path.Match where the two syntaxes agree.
func FuzzGlob(f *testing.F) {
	for _, seed := range [][2]string{{"a*b?", "aXbbc"}, {"*ab", "aab"}, {"a*", "b"}, {`[^a-\]\`, "b"}} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, pattern, text string) {
		got := glob(pattern).matches([]byte(text))
		if got && !strings.HasPrefix(text, string(glob(pattern).prefix())) {
			t.Fatalf("%q matches %q, which a scan of its prefix would miss", pattern, text)
		}
		if strings.ContainsFunc(pattern+text, func(r rune) bool { return r > '~' || strings.ContainsRune(`[\/`, r) }) {
			return
		}
		if want, _ := path.Match(pattern, text); got != want {
			t.Fatalf("%q against %q: %v", pattern, text, got)
		}
	})
}

func TestEndlessLineIsRefused(t *testing.T) {
	for _, start := range []string{"", "*", "*1\r\n$"} {
		_, err := newReader(strings.NewReader(start + strings.Repeat("1", 2*maxLine))).next(false)
		if _, ok := errors.AsType[protocolError](err); !ok {
			t.Errorf("after %q: %v", start, err)
		}
	}
}

func TestSmallCommandsPassWhenMemoryIsSpent(t *testing.T) {
	large := redcon.AppendBulk(redcon.AppendArray(nil, 1), make([]byte, 2*allowance))
	r := newReader(strings.NewReader(string(large) + "*1\r\n$4\r\nPING\r\n" + string(large)))
	other := loan{from: r.memory.from}
	if !other.resize(sharedMemory + allowance) {
		t.Fatal("the whole budget was refused")
	}
	if _, err := r.next(true); !errors.Is(err, errNoMemory) {
		t.Fatalf("a large command: %v", err)
	}
	if args, err := r.next(true); err != nil || string(args[0]) != "PING" {
		t.Fatalf("the next command: %q, %v", args, err)
	}
	other.resize(0)
	if _, err := r.next(true); err != nil {
		t.Fatalf("with the memory back: %v", err)
	}
	if _, _ = r.next(true); r.memory.from.used.Load() != 0 {
		t.Fatal("memory was not returned")
	}
}

func TestCursorsAreBounded(t *testing.T) {
	var table cursors
	key := make([]byte, 16<<10)
	slow := table.issue([]byte("slow"))
	for range 2 * cursorMemory / len(key) {
		if _, ok := table.resume(table.issue(key)); !ok {
			t.Fatal("a fresh cursor is unknown")
		}
	}
	if from, _ := table.resume(slow); string(from) != "slow" {
		t.Fatal("a long scan pushed out a slow one")
	}
	for range cursorMemory / len(key) {
		table.issue(key)
	}
	if _, ok := table.resume(slow); ok || len(table.byID) > cursorMemory/len(key) {
		t.Fatalf("%d cursors are kept", len(table.byID))
	}
}

func TestConnectionLimit(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := Serve(l, Config{Password: "secret", Logger: slog.Default()})
	defer s.Close()
	s.mu.Lock()
	s.limit = 2
	s.mu.Unlock()
	connect := func(command, want string) *bufio.Reader {
		t.Helper()
		conn, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		err = conn.SetDeadline(time.Now().Add(authTimeout / 2))
		_, writeErr := io.WriteString(conn, command)
		in := bufio.NewReader(conn)
		if got, readErr := in.ReadString('\n'); !strings.HasPrefix(got, want) {
			t.Fatalf("got %q, %v; want %q", got, errors.Join(err, writeErr, readErr), want)
		}
		return in
	}
	stranger := connect("PING\n", "-NOAUTH")
	connect("AUTH secret\n", "+OK")
	connect("AUTH secret\n", "+OK")
	if _, err := stranger.ReadByte(); !errors.Is(err, io.EOF) {
		t.Fatalf("the stranger did not give way: %v", err)
	}
	connect("", "-ERR max number of clients")
}
