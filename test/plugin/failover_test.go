package plugin_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// busy makes a flush, a compaction or a new MANIFEST likely to be under way at any moment.
const busy = "write_buffer_size=65536;level0_file_num_compaction_trigger=2;max_manifest_file_size=1;" +
	"target_file_size_base=65536;compression=kNoCompression"

func seeded(t *testing.T) *rand.Rand {
	seed := rand.Uint64()
	if text := os.Getenv("EYEWALL_SEED"); text != "" {
		var err error
		seed, err = strconv.ParseUint(text, 10, 64)
		must(t, err)
	}
	t.Logf("EYEWALL_SEED=%d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}

// pumped reads acknowledgements until there have been so many, or with a negative number until they end.
// It returns the keys that are then known to be durable, and the line that was none.
func (p *program) pumped(durable, more int) (int, string) {
	for ; more != 0; more-- {
		must(p.t, p.output.SetReadDeadline(time.Now().Add(rig.Patience)))
		if !p.lines.Scan() {
			must(p.t, p.lines.Err())
			break
		}
		key, err := strconv.Atoi(p.lines.Text())
		if err != nil {
			return durable, p.lines.Text()
		}
		durable = key + 1
	}
	return durable, ""
}

func (p *program) count() int {
	p.t.Helper()
	n, err := strconv.Atoi(p.ok("count"))
	must(p.t, err)
	return n
}

func TestFailover(t *testing.T) {
	t.Parallel()
	random, c := seeded(t), startWith(t, rig.Options{Durability: "disk"})
	uri, durable := allFiles(c, "db"), 0
	folders := []string{elsewhere(t)}
	standby := startProgram(t, uri)
	var paused *program
	for round := range rig.Scale(8, 240) {
		// The same folder, a stale one, an emptied one or a new one. A paused writer holds its own.
		db := folders[random.IntN(len(folders))]
		switch how := random.IntN(4); {
		case how == 0 || paused != nil:
			db = elsewhere(t)
			folders = append(folders[max(len(folders)-3, 0):], db)
		case how == 1:
			must(t, os.RemoveAll(db))
		}
		p := startProgram(t, uri)
		if random.IntN(3) == 0 {
			// Killed somewhere in its takeover or its recovery.
			p = startUnder(t, killAt("sendmmsg", 1+random.IntN(60)), uri)
			p.send("open", db, busy)
			p.send("exit")
			p.Wait()
			p = startProgram(t, uri)
		}
		p.ok("open", db, busy)
		found := p.count()
		if paused != nil {
			paused.Signal(syscall.SIGCONT)
			var end string
			if durable, end = paused.pumped(durable, -1); !strings.Contains(end, "fenced") && !strings.Contains(end, "deleted or trimmed") {
				t.Fatalf("the old writer ended with %q", end)
			}
			paused.Kill()
			paused = nil
		}
		// One write may have been in flight.
		if found != durable && found != durable+1 {
			t.Fatalf("round %d: %d writes were acknowledged, but there are %d keys", round, durable, found)
		}
		if round == 0 {
			standby.ok("open-secondary", elsewhere(t))
		}

		p.send("pump", strconv.Itoa(found), strconv.Itoa(1000+random.IntN(3000)))
		pump := func() {
			var end string
			if durable, end = p.pumped(found, 1+random.IntN(60)); end != "" {
				t.Fatalf("round %d: the writer failed: %s", round, end)
			}
			found = durable
		}
		pump()
		standby.ok("catch-up")
		if seen := standby.count(); seen < durable {
			t.Fatalf("round %d: the standby caught up to %d of %d keys", round, seen, durable)
		}
		victims := []int{c.IDs()[random.IntN(3)]}
		switch round % 4 {
		case 1:
			c.Kill(victims...)
			pump()
		case 2:
			p.Signal(syscall.SIGSTOP)
			paused = p
			continue
		}
		p.Kill()
		durable, _ = p.pumped(durable, -1)
		if round%12 == 3 {
			c.Kill(c.IDs()...)
			c.StartAll()
		} else if round%4 == 1 {
			c.Start(victims[0])
			c.WaitUp(c.IDs()...)
		}
	}
}

// killAt is a command that kills a program just before its main thread's nth such system call.
func killAt(call string, n int) []string {
	return []string{"strace", "-o", os.DevNull, "-e", "trace=" + call, "-e", fmt.Sprintf("inject=%s:signal=KILL:when=%d", call, n)}
}

// Each move is killed before every change to the folder, and before messages to the cluster.
func TestMovesSurviveAKillAtAnyPoint(t *testing.T) {
	t.Parallel()
	random, c := seeded(t), startCluster(t)
	const settings = "avoid_flush_during_recovery=true"
	for _, move := range []struct{ from, to string }{{"local", "all"}, {"wal", "all"}, {"all", "leave"}} {
		for call, stride := range map[string]int{"renameat": 1, "unlinkat": rig.Scale(3, 1), "sendmmsg": rig.Scale(18, 1)} {
			for n, finished := 1+random.IntN(stride), false; !finished; n += stride {
				name, db := fmt.Sprint(move.from, "-", call, "-", n), elsewhere(t)
				uris := map[string][]string{"wal": {uri(c, name)}, "all": {allFiles(c, name)}, "leave": {allFiles(c, name) + "&leave=true"}}
				p := startProgram(t, uris[move.from]...)
				p.ok("open", db, settings)
				p.ok("sync 0 10")
				p.ok("flush")
				p.ok("sync 10 20")
				p.Kill()

				p = startUnder(t, killAt(call, n), uris[move.to]...)
				p.send("open", db, settings+"\nexit")
				if finished = p.Wait().Code == 0; finished && n <= stride {
					t.Fatalf("%v was never killed at %s", move, call)
				}
				// Whatever else opens meanwhile has all the keys, or is refused.
				for _, other := range []struct {
					uri []string
					db  string
				}{{nil, db}, {uris["all"], elsewhere(t)}} {
					p = startProgram(t, other.uri...)
					if p.send("open-readonly", other.db, "create_if_missing=false"); p.answer() == "OK" {
						p.gives("20", "count")
					}
					p.Kill()
				}

				// The user goes on, or thinks better of it.
				next := []string{"all", "leave"}[random.IntN(2)]
				if n%2 == 0 || call == "renameat" {
					// ldb reads the options and the MANIFEST before it takes the lock.
					ldb(t, uris[next][0], db, "query").Want(t, 0)
				}
				p = startProgram(t, uris[next]...)
				p.ok("open", db, settings)
				p.gives("20", "count")
				p.Kill()
				if next == "leave" {
					wantPlain(t, db, "", "20")
					continue
				}
				wantOnlyACache(t, db)
				p = startProgram(t, uris["all"]...)
				p.ok("open", elsewhere(t))
				p.gives("20", "count")
				p.Kill()
			}
		}
	}
}
