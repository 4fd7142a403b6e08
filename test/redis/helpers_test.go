package redis_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start runs a cluster with a Redis port on every replica.
func start(t *testing.T, replicas int, flags ...string) (c *rig.Cluster) {
	c = rig.Init(t, rig.Options{Replicas: replicas, Durability: "memory", ServeArgs: func(id int) []string {
		return append([]string{"--resp", addr(c, id), "--resp-timeout", rig.Patience.String()}, flags...)
	}})
	c.StartAll()
	return c
}

func addr(c *rig.Cluster, id int) string { return c.SpareAddr(id, 0) }

func port(address string) string { return address[strings.LastIndexByte(address, ':')+1:] }

// startRedis runs Debian's redis-server, as the reference.
func startRedis(t *testing.T, address string, flags ...string) {
	flags = append([]string{"--bind", "127.0.0.1", "--port", port(address), "--save", "", "--databases", "1", "--dir", t.TempDir()}, flags...)
	server := rig.Spawn(t, exec.Command("redis-server", flags...))
	rig.Eventually(t, "redis-server", func() bool {
		log, _ := server.Output()
		if server.Exited() {
			t.Fatalf("redis-server ended:\n%s", log)
		}
		return strings.Contains(log, "Ready to accept connections")
	})
}

func goRedis(t *testing.T, o redis.Options) *redis.Client {
	o.ReadTimeout, o.DialTimeout, o.MaxRetries = rig.Patience, rig.Patience, -1
	c := redis.NewClient(&o)
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

// conn speaks the protocol without interpreting it.
type conn struct {
	t *testing.T
	net.Conn
	in *bufio.Reader
}

func dial(t *testing.T, address string) *conn {
	c, err := net.Dial("tcp", address)
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return &conn{t: t, Conn: c, in: bufio.NewReader(c)}
}

func encode(words ...string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "*%d\r\n", len(words))
	for _, word := range words {
		text.WriteString(bulk(word))
	}
	return text.String()
}

func bulk(text string) string { return "$" + strconv.Itoa(len(text)) + "\r\n" + text + "\r\n" }

func (c *conn) send(text string) {
	c.t.Helper()
	check(c.t, c.SetDeadline(time.Now().Add(rig.Patience)))
	_, err := io.WriteString(c, text)
	check(c.t, err)
}

// reply returns the bytes of one reply.
func (c *conn) reply() string {
	c.t.Helper()
	check(c.t, c.SetDeadline(time.Now().Add(rig.Patience)))
	text, err := c.in.ReadString('\n')
	check(c.t, err)
	n, _ := strconv.Atoi(strings.TrimSpace(text[1:]))
	switch kind := text[0]; {
	case (kind == '$' || kind == '=') && n >= 0:
		body := make([]byte, n+2)
		_, err = io.ReadFull(c.in, body)
		check(c.t, err)
		text += string(body)
	case kind == '%':
		n *= 2
		fallthrough
	case kind == '*':
		for range n {
			text += c.reply()
		}
	}
	return text
}

// rest returns everything until the server closes the connection.
func (c *conn) rest() string {
	c.t.Helper()
	text, err := io.ReadAll(c.in)
	check(c.t, err)
	return string(text)
}

func (c *conn) do(words ...string) string {
	c.t.Helper()
	c.send(encode(words...))
	return c.reply()
}

// want fails the test unless the command's reply contains text.
func (c *conn) want(text string, words ...string) {
	c.t.Helper()
	if got := c.do(words...); !strings.Contains(got, text) {
		c.t.Fatalf("%.40q gave %.200q, want %q", words, got, text)
	}
}
