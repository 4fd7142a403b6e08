package redis_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// script is in the inline form, so it compares that parser too.
const script = `PING
ping "a b"
PING a b
ECHO "\x00\xff\r\n\q\x4"
ECHO 'it\'s \n'
ECHO a"b c"
ECHO ""
ECHO
GET missing
GET
GET a b
SET a
SET a 1
sEt a 2 nx
SET a 3 XX
SET b 3 XX
SET b 4 NX NX
SET a 5 GET
SET c 5 GET
SET a 6 NX GET
SET d 6 NX GET
SET e 7 XX GET
SET a 7 GET XX
SET a 8 NX XX
SET a 8 BOGUS
SET a 8 EX
SET "" ""
GET ""
MGET a b c d e "" a
MGET
EXISTS a a e ""
EXISTS
DEL a a e ""
DEL
MSET a 1 b 2 a 3
MSET a
MSET a 1 b
MSETNX x 1 a 9
MSETNX x 1 y 2 x 3
MSETNX x 1 y
MGET a b x y
INCR n
INCRBY n 9223372036854775806
INCR n
DECRBY n -1
DECRBY n -9223372036854775808
INCRBY m -9223372036854775808
DECR m
INCRBY n 9223372036854775808
INCRBY n +1
INCRBY n 01
INCRBY n -0
INCRBY n 1.0
INCRBY n " 1"
DECRBY n ""
INCRBY n
INCR n n
SET s text
INCR s
SET s ""
DECR s
SET s 007
INCRBY s 0
SCAN
SCAN x
SCAN 99999999999999999999
SCAN 0 COUNT
SCAN 0 COUNT 0
SCAN 0 COUNT x
SCAN 0 BOGUS 1
SCAN 0 COUNT 1000 MATCH s
SCAN 0 COUNT 1000 MATCH s TYPE string
SCAN 0 COUNT 1000 TYPE list
EXEC
DISCARD
MULTI x
EXEC x
MULTI
EXEC
MULTI
SET t 1
MULTI
INCR t
INCR s
SET t 5 NX
SET t 5 BOGUS
MSET t 1 u
GET t
PING
DEL t
EXISTS t
EXEC
MULTI
SET t 2
DISCARD
GET t
MULTI
SET t 3
GET
SET t 4
EXEC
MULTI
SET t 5
NOSUCH a b
EXEC
MULTI
SET t 6
EXEC x
EXEC
GET t
NOSUCH
"NO\r\nSUCH" "a\nb"
SELECT 0
SELECT 1
SELECT -1
SELECT x
SELECT
AUTH
AUTH x
AUTH default x
AUTH nobody x
AUTH a b c
HELLO 1
HELLO 4
HELLO x
HELLO 2 BOGUS
HELLO 2 AUTH default
HELLO 2 SETNAME "a b"
CLIENT
CLIENT GETNAME
CLIENT SETNAME me
CLIENT GETNAME
CLIENT SETNAME "a b"
CLIENT SETNAME
CLIENT SETNAME ""
CLIENT GETNAME
CONFIG
CONFIG GET
CONFIG GET save
CONFIG GET DATAB*
CONFIG GET nosuch
COMMAND INFO nosuch
COMMAND DOCS nosuch
COMMAND COUNT x
INFO nosuch
INFO cluster
DEL a b c d x y n m s`

// same sends the commands to both servers, in pipelines of the given length, and compares every byte.
func same(t *testing.T, ours, theirs *conn, commands []string, length int) {
	t.Helper()
	for pipeline := range slices.Chunk(commands, length) {
		ours.send(strings.Join(pipeline, ""))
		theirs.send(strings.Join(pipeline, ""))
		for _, command := range pipeline {
			if got, want := ours.reply(), theirs.reply(); got != want {
				t.Errorf("%q gave %q, but Redis gave %q", command, got, want)
			}
		}
	}
}

func inline(text string) []string { return slices.Collect(strings.Lines(text + "\n")) }

func pick(r *rand.Rand, words ...string) string { return words[r.IntN(len(words))] }

func randomCommand(r *rand.Rand) string {
	key := func() string { return pick(r, "k0", "k1", "k2", "k3", "k4", "k5", "\xff\r\n", "") }
	value := func() string {
		return pick(r, "0", "1", "-7", "12", "text", "", "9223372036854775807", "-9223372036854775808")
	}
	words := []string{pick(r, "GET", "SET", "SET", "DEL", "EXISTS", "MGET", "MSET", "MSETNX", "INCR", "DECR", "INCRBY", "DECRBY", "MULTI", "EXEC", "EXEC", "DISCARD")}
	switch words[0] {
	case "GET", "INCR", "DECR":
		words = append(words, key())
	case "INCRBY", "DECRBY":
		words = append(words, key(), value())
	case "SET":
		words = append(words, key(), value())
		for range r.IntN(3) {
			words = append(words, pick(r, "NX", "XX", "GET"))
		}
	case "DEL", "EXISTS", "MGET":
		for range 1 + r.IntN(4) {
			words = append(words, key())
		}
	case "MSET", "MSETNX":
		for range 1 + r.IntN(3) {
			words = append(words, key(), value())
		}
	}
	if len(words) > 1 && r.IntN(40) == 0 {
		words = words[:len(words)-1]
	}
	return encode(words...)
}

func TestRepliesMatchRedis(t *testing.T) {
	t.Parallel()
	testRepliesMatchRedis(t, start(t, 3))
}

func TestRepliesMatchRedisOverShards(t *testing.T) {
	t.Parallel()
	c := start(t, 3)
	for _, key := range []string{"g:ab", "k2", "k4"} {
		c.Must("shard", "split", key)
	}
	testRepliesMatchRedis(t, c)
}

func testRepliesMatchRedis(t *testing.T, c *rig.Cluster) {
	ourAddr, theirAddr := addr(c, c.Followers(c.WaitLeader())[0]), c.SpareAddr(1, 1)
	startRedis(t, theirAddr)

	t.Run("script", func(t *testing.T) {
		for _, version := range []string{"2", "3"} {
			ours, theirs := dial(t, ourAddr), dial(t, theirAddr)
			ours.want("proto\r\n:"+version, "HELLO", version)
			theirs.want("proto\r\n:"+version, "HELLO", version)
			commands := append(inline(script), encode(strings.Repeat("n", 200), strings.Repeat("a", 100), strings.Repeat("b", 100), "c"))
			same(t, ours, theirs, commands, 1)
			same(t, ours, theirs, commands, len(commands))
		}
	})

	t.Run("random pipelines", func(t *testing.T) {
		seed := rand.Uint64()
		t.Log("seed", seed)
		r := rand.New(rand.NewPCG(seed, 0))
		ours, theirs := dial(t, ourAddr), dial(t, theirAddr)
		for range rig.Scale(60, 3000) {
			commands := make([]string, 50)
			for i := range commands {
				commands[i] = randomCommand(r)
			}
			if same(t, ours, theirs, commands, 1+r.IntN(50)); t.Failed() {
				return
			}
		}
	})

	t.Run("broken protocol", func(t *testing.T) {
		for _, input := range []string{
			"*x\r\n", "*1\r\n:1\r\n", "*1\r\n$-1\r\n", "*1\r\n$x\r\n", "*1\r\n$999999999999\r\n", "*99999999999\r\n",
			"ECHO \"a\r\n", "ECHO 'a'b\r\n", "*0\r\n*-1\r\n\r\n  \r\nPING\r\nQUIT\r\nPING\r\n", "PING\r\n*1\r\n\r\n",
			"POST / HTTP/1.1\r\n\r\nSET posted 1\r\n", "Host: localhost\r\nSET posted 1\r\n",
		} {
			ours, theirs := dial(t, ourAddr), dial(t, theirAddr)
			ours.send(input)
			theirs.send(input)
			if got, want := ours.rest(), theirs.rest(); got != want {
				t.Errorf("%q gave %q, but Redis gave %q", input, got, want)
			}
		}
		dial(t, ourAddr).want(":0", "EXISTS", "posted")
	})

	t.Run("patterns", func(t *testing.T) {
		clients := []*redis.Client{goRedis(t, redis.Options{Addr: ourAddr}), goRedis(t, redis.Options{Addr: theirAddr})}
		for _, client := range clients {
			for _, key := range strings.Fields(`a b c ab abc abab aXb a-b a]b a*b a\b a[b a^b b/c ] - ^ \ [ aaab`) {
				check(t, client.Set(t.Context(), "g:"+key, 1, 0).Err())
			}
		}
		r := rand.New(rand.NewPCG(1, 2))
		patterns := strings.Fields(`* a* *b a?b a*b *a*b* [ab] [^ab] [a-c] [c-a]* a[\]]b a\*b a\\b a[ a[b [] [^] [a-]* \ a[-]b *[^a-b]*`)
		for range rig.Scale(60, 5000) {
			patterns = append(patterns, "")
			for range 1 + r.IntN(5) {
				patterns[len(patterns)-1] += pick(r, "a", "b", "*", "*", "?", "[", "]", "^", "-", `\`)
			}
		}
		for _, pattern := range patterns {
			if got, want := scan(t, clients[0], "g:"+pattern, 12), scan(t, clients[1], "g:"+pattern, 12); !slices.Equal(got, want) {
				t.Errorf("%s matches %q, but in Redis %q", pattern, got, want)
			}
		}
	})
}

func scan(t *testing.T, c *redis.Client, pattern string, count int64) []string {
	it := c.Scan(t.Context(), 0, pattern, count).Iterator()
	keys := slices.Sorted(it.Vals(t.Context()))
	check(t, it.Err())
	return keys
}

func TestPassword(t *testing.T) {
	const password = "correct-horse"
	file := filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(file, []byte("\xff\xfe"+strings.Join(strings.Split("\r\n"+password+"\r\n", ""), "\x00")+"\x00"), 0o600)) // UTF-16
	c := start(t, 1, "--resp-password-file", file)
	theirAddr := c.SpareAddr(1, 1)
	startRedis(t, theirAddr, "--requirepass", password)

	same(t, dial(t, addr(c, 1)), dial(t, theirAddr), inline(`SET a 1
GET
PING
INFO
COMMAND
NOSUCH
MULTI
EXEC
HELLO
HELLO 3
HELLO 3 AUTH default wrong
AUTH ""
AUTH correct-hors
AUTH correct-horse2
AUTH nobody correct-horse
SCAN 0
AUTH correct-horse
GET a
AUTH wrong
SET a 2
AUTH default correct-horse`), 5)

	for _, input := range []string{"*11\r\n", "*2\r\n$4\r\nAUTH\r\n$16385\r\n", "QUIT\r\n"} {
		ours, theirs := dial(t, addr(c, 1)), dial(t, theirAddr)
		ours.send(input)
		theirs.send(input)
		if got, want := ours.rest(), theirs.rest(); got != want {
			t.Errorf("%q gave %q, but Redis gave %q", input, got, want)
		}
	}
	check(t, goRedis(t, redis.Options{Addr: addr(c, 1), Password: password}).Set(t.Context(), "a", 3, 0).Err())
	c.Stop(1)

	// Each of these is refused before anything is bound.
	t.Setenv("EYEWALL_RESP_PASSWORD", "")
	serve := func(flags ...string) rig.Result {
		return c.Run(append([]string{"serve", "--dir", c.ReplicaDir(1)}, flags...)...)
	}
	serve("--resp", "0.0.0.0:"+port(addr(c, 1))).Want(t, 2, "needs a password")
	serve("--resp", "99999").Want(t, 2, "PORT or HOST:PORT")
	serve("--resp-password-file", file).Want(t, 2, "needs --resp")
	for content, complaint := range map[string]string{"\n": "is empty", "a\nb\n": "one line", strings.Repeat("a", 5000): "1024 bytes"} {
		check(t, os.WriteFile(file, []byte(content), 0o600))
		serve("--resp", addr(c, 1), "--resp-password-file", file).Want(t, 2, complaint)
	}
	check(t, os.Chmod(file, 0o644))
	serve("--resp", addr(c, 1), "--resp-password-file", file).Want(t, 2, "chmod 600")

	t.Setenv("EYEWALL_RESP_PASSWORD", password)
	c.Start(1, "--resp-password-file", "", "--resp", port(addr(c, 1)))
	c.WaitLeader()
	client := dial(t, addr(c, 1))
	client.want("NOAUTH", "GET", "a")
	client.want("+OK", "AUTH", password)
	client.want(bulk("3"), "GET", "a")
	rig.Eventually(t, "both runs to log the loopback address", func() bool { return strings.Count(c.Log(1), "address="+addr(c, 1)) == 2 })
	if strings.Contains(c.Log(1), password) {
		t.Fatal("the log has the password")
	}
}
