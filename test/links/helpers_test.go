// Package links_test breaks the network between real processes, and reads what Eyewall says of it.
package links_test

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for timeouts, so many fit on a core.
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	os.Exit(rig.AsRoot(m))
}

// cluster has replica N on host N, and runs all other commands on host 0. The leader is replica 1.
type cluster struct {
	*rig.Cluster
	t   *testing.T
	lan *testnet.LAN
}

func prepare(t *testing.T) *cluster {
	t.Helper()
	t.Parallel()
	lan := testnet.New(t, 4)
	var members []string
	for id := 1; id <= 3; id++ {
		members = append(members, fmt.Sprintf("%d=%v:7400", id, testnet.ControlIP(id)))
	}
	return &cluster{t: t, lan: lan, Cluster: rig.Init(t, rig.Options{
		Members: members, Durability: "memory", Prefix: lan.Prefix,
		ServeArgs: func(int) []string { return []string{"--http", "7480"} },
	})}
}

func start(t *testing.T) *cluster {
	t.Helper()
	c := prepare(t)
	c.StartAll()
	c.Must("set", "preferred-leader", "1")
	c.await("replica 1 to lead a sound cluster", func(s report) bool { return s.Leader == 1 && s.Margin == 1 && len(s.Warnings) == 0 })
	return c
}

// udp matches the datagrams from one host to another.
func udp(from, to int) string {
	return fmt.Sprintf("ip saddr %v ip daddr %v ip protocol udp", testnet.ControlIP(from), testnet.ControlIP(to))
}

func udpTo(host int) string {
	return fmt.Sprintf("ip daddr %v ip protocol udp", testnet.ControlIP(host))
}

// report is declared apart from the product's types, so that a renamed field is noticed.
type report struct {
	Leader   int      `json:"leader"`
	Margin   int      `json:"margin"`
	Warnings []string `json:"warnings"`
	Faults   []struct {
		Kind  string    `json:"kind"`
		From  int       `json:"from"`
		To    int       `json:"to"`
		Ports []int     `json:"ports"`
		Bytes int       `json:"bytes"`
		Since time.Time `json:"since"`
	} `json:"network_faults"`
}

func (s report) faults() string {
	var all []string
	for _, f := range s.Faults {
		all = append(all, fmt.Sprintf("%s %d>%d %v %d", f.Kind, f.From, f.To, f.Ports, f.Bytes))
	}
	return strings.Join(all, ", ")
}

func (c *cluster) await(what string, done func(report) bool) (s report) {
	c.t.Helper()
	settled := false
	defer func() {
		if !settled {
			c.t.Logf("the last status: %+v", s)
		}
	}()
	rig.Eventually(c.t, what, func() bool {
		s = report{}
		return json.Unmarshal([]byte(c.Run("status", "--json").Stdout), &s) == nil && done(s)
	})
	settled = true
	return s
}

// awaitFaults waits until status lists these faults and no others.
func (c *cluster) awaitFaults(faults ...string) report {
	c.t.Helper()
	want := strings.Join(faults, ", ")
	return c.await("the faults "+want, func(s report) bool { return s.faults() == want })
}

// awaitText waits until read returns all the texts.
func (c *cluster) awaitText(read func() string, texts ...string) {
	c.t.Helper()
	var got string
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the last text: %s", got)
		}
	}()
	rig.Eventually(c.t, fmt.Sprintf("%q", texts), func() bool {
		got = read()
		for _, text := range texts {
			if !strings.Contains(got, text) {
				return false
			}
		}
		return true
	})
}

func (c *cluster) log(id int) func() string { return func() string { return c.Log(id) } }

// output reads a command's exit code and all that it prints, on a host.
func (c *cluster) output(host int, args ...string) func() string {
	return func() string {
		cmd := c.lan.Command(host, append([]string{rig.Binary(c.t)}, args...)...)
		cmd.Env = append(os.Environ(), "EYEWALL_CLUSTER="+c.File)
		r := rig.Spawn(c.t, cmd).Wait()
		return fmt.Sprintf("exit %d\n%s%s", r.Code, r.Stdout, r.Stderr)
	}
}

// page reads a status line and a body from a replica's HTTP port.
func (c *cluster) page(id int, path string) func() string {
	return func() (text string) {
		c.lan.Within(id, func() error {
			conn, err := net.Dial("tcp", "127.0.0.1:7480")
			if err != nil {
				return err
			}
			defer conn.Close()
			fmt.Fprintf(conn, "GET %s HTTP/1.0\r\n\r\n", path)
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				return err
			}
			defer response.Body.Close()
			body, err := io.ReadAll(response.Body)
			text = response.Status + "\n" + string(body)
			return err
		})
		return text
	}
}

// roundTrip writes a value of several datagrams to keys of all logs, and reads it back.
func (c *cluster) roundTrip(seed string) {
	c.t.Helper()
	value := strings.Repeat(seed, 5000/len(seed))
	var lines strings.Builder
	for key := range 16 {
		fmt.Fprintf(&lines, "{\"key\":\"k%d\",\"value\":%q}\n", key, value)
	}
	c.Must("put", "k0", value)
	c.RunInput(strings.NewReader(lines.String()), "import", "-").Want(c.t, 0)
	if got := strings.Count(c.Must("scan"), value); got != 16 {
		c.t.Fatalf("%d of 16 values came back", got)
	}
}
