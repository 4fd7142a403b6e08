package ganged_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/apply"
	"github.com/eyewall-io/eyewall/internal/core/apply/applytest"
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// A scenario declares gangs, lists each log's committed entries, and after
// "----" gives the transcript that every replica must end with:
//
//	gang a 0@1 1@1        a gang, stamped with term 1 for logs 0 and 1
//	log 0: a elect@2 x    its part, a new leader's empty entry, a write to this log alone
type scenario struct {
	gangs  []string
	stamps map[string]*wire.Stamp
	names  [][]string
	logs   [][]apply.Entry
}

func parse(t *testing.T, script string) *scenario {
	s := &scenario{stamps: map[string]*wire.Stamp{}}
	for line := range strings.Lines(script) {
		switch words := strings.Fields(line); words[0] {
		case "gang":
			stamp := &wire.Stamp{ID: uint64(len(s.gangs) + 1)}
			for _, word := range words[2:] {
				var log int
				var term uint64
				if _, err := fmt.Sscanf(word, "%d@%d", &log, &term); err != nil {
					t.Fatalf("%q: %v", line, err)
				}
				stamp.Mask, stamp.Terms[log] = stamp.Mask|1<<log, term
			}
			s.gangs, s.stamps[words[1]] = append(s.gangs, words[1]), stamp
		case "log":
			s.names = append(s.names, words[2:])
		default:
			t.Fatalf("cannot read %q", line)
		}
	}
	for log, names := range s.names {
		var entries []apply.Entry
		at := wire.Position{Term: 1}
		for _, name := range names {
			at.Index++
			if _, err := fmt.Sscanf(name, "elect@%d", &at.Term); err == nil {
				entries = append(entries, apply.Entry{Index: at.Index, Term: at.Term})
			} else {
				entries = append(entries, s.entry(log, at, name))
			}
		}
		s.logs = append(s.logs, entries)
	}
	return s
}

// entry appends its name to a stream in each of its logs, which records what ran and in what order.
func (s *scenario) entry(log int, at wire.Position, name string) apply.Entry {
	stamp, mask := s.stamps[name], wire.Mask(1)<<log
	if stamp != nil {
		mask = stamp.Mask
	}
	if log != mask.Home() {
		return applytest.Entry(at, wire.Preamble{}, stamp)
	}
	request := wire.Request{Session: at.Index, Seq: 1, Mask: mask}
	for log := range s.names {
		if mask.Has(log) {
			op := wire.Op{Code: wire.OpAppend, Key: applytest.KeyOn(log, len(s.names), "ran"), Value: wire.AppendBytes(nil, []byte(name))}
			request.Body = op.Append(request.Body)
		}
	}
	return applytest.Entry(at, wire.Preamble{}, stamp, request)
}

// orders visits every interleaving of the logs, as a list of whose entry arrives next.
func (s *scenario) orders(order, sent []int, visit func(order []int)) {
	done := true
	for log := range s.logs {
		if sent[log] < len(s.logs[log]) {
			done = false
			sent[log]++
			s.orders(append(order, log), sent, visit)
			sent[log]--
		}
	}
	if done {
		visit(order)
	}
}

// run delivers the entries in an order. The replica applies nothing before
// lagUntil of them have come, and restarts once restartAt have.
func (s *scenario) run(t *testing.T, order []int, lagUntil, restartAt int) *applytest.Replica {
	r := applytest.Open(t, apply.Config{Logs: len(s.logs)})
	sent := make([]int, len(s.logs))
	for i, log := range order {
		r.Commit(log, s.logs[log][sent[log]])
		if sent[log]++; i+1 >= lagUntil {
			r.Settle()
		}
		if i+1 == restartAt {
			r.Dump()
			r.Restart(r.Config.Store)
			for log, applied := range r.Applied() {
				for _, e := range s.logs[log][applied.Index:sent[log]] {
					r.Commit(log, e)
				}
			}
		}
	}
	r.Settle()
	return r
}

func (s *scenario) transcript(t *testing.T, r *applytest.Replica) string {
	ran := make([][]string, len(s.logs))
	for log := range s.logs {
		read := wire.Op{Code: wire.OpReadStream, Key: applytest.KeyOn(log, len(s.logs), "ran")}
		query := wire.Query{Mask: 1 << log, Ops: read.Append(nil)}
		r.Answers = nil
		r.Read(apply.Read{Query: query.Append(nil)})
		r.Settle()
		if len(r.Answers) != 1 || r.Answers[0].Status != wire.StatusDone {
			t.Fatalf("reading what log %d ran: %+v", log, r.Answers)
		}
		results := wire.NewResults(r.Answers[0].Data)
		for _, records, _ := wire.ParseStream(results.Next().Data); len(records) > 0; {
			name, _ := records.Next()
			ran[log] = append(ran[log], string(name))
		}
	}
	var b strings.Builder
	for _, gang := range s.gangs {
		verdict := "aborted"
		for log, names := range s.names {
			if slices.Contains(ran[log], gang) {
				verdict = "committed"
			} else if slices.Contains(names[r.Executed(log):], gang) {
				verdict = "waiting"
			}
		}
		fmt.Fprintln(&b, gang, verdict)
	}
	for log := range s.logs {
		head := fmt.Sprintf("log %d applied %d of %d:", log, r.Executed(log), len(s.logs[log]))
		fmt.Fprintln(&b, strings.Join(append([]string{head}, ran[log]...), " "))
	}
	return strings.TrimSpace(b.String())
}

func (s *scenario) check(t *testing.T, script, want string) {
	var first []string
	s.orders(nil, make([]int, len(s.logs)), func(order []int) {
		for step := range len(order) + 1 {
			for _, how := range []struct{ lagUntil, restartAt int }{{lagUntil: step}, {restartAt: step}} {
				r := s.run(t, order, how.lagUntil, how.restartAt)
				stored := r.Dump(store.Keys, store.Streams, store.Meta)
				if got := s.transcript(t, r); got != want {
					t.Fatalf("%s\nin order %v, %+v, got:\n%s\nwant:\n%s", script, order, how, got, want)
				}
				if first == nil {
					first = stored
				} else if !slices.Equal(stored, first) {
					t.Fatalf("%s\nin order %v, %+v, the store holds\n%q\nbut in another\n%q", script, order, how, stored, first)
				}
			}
		}
	})
}

func TestScenarios(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no scenarios: %v", err)
	}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			text, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			for paragraph := range strings.SplitSeq(strings.TrimSpace(string(text)), "\n\n") {
				if !strings.HasPrefix(paragraph, "#") {
					script, want, _ := strings.Cut(paragraph, "----\n")
					parse(t, script).check(t, script, want)
				}
			}
		})
	}
}
