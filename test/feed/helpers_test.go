// Package feed_test watches the feed of real processes, from Go and from the command line.
package feed_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, o rig.Options) *rig.Cluster {
	t.Parallel()
	o.Tuning = []string{`election_timeout = "300ms"`, `arena = "16MiB"`, `flashlog = "8MiB"`}
	return rig.Start(t, o)
}

func connect(t testing.TB, file string) *client.Client {
	t.Helper()
	db, err := client.Open(t.Context(), client.Config{ClusterFile: file, Timeout: rig.Patience})
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func watch(t testing.TB, db *client.Client, options client.WatchOptions) *client.Watcher {
	t.Helper()
	w, err := db.Watch(t.Context(), options)
	must(t, err)
	t.Cleanup(w.Close)
	return w
}

// drain visits the changes of a watch that has an end.
func drain(ctx context.Context, w *client.Watcher, visit func(client.Change)) error {
	for {
		change, err := w.Next(ctx)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		visit(change)
	}
}

// lines is the output of "eyewall watch": each line without its token and time, and the tokens.
type lines struct{ changes, tokens, times []string }

func parseLines(t testing.TB, output string) (l lines) {
	t.Helper()
	for line := range strings.Lines(output) {
		var stamp struct{ Token, Time string }
		must(t, json.Unmarshal([]byte(line), &stamp))
		change, _, _ := strings.Cut(line, `,"token":`)
		l.changes, l.tokens, l.times = append(l.changes, change+"}"), append(l.tokens, stamp.Token), append(l.times, stamp.Time)
	}
	return l
}

func (l lines) want(t testing.TB, changes ...string) lines {
	t.Helper()
	if got, want := strings.Join(l.changes, "\n"), strings.Join(changes, "\n"); got != want {
		t.Fatalf("watch printed\n%s\nand not\n%s", got, want)
	}
	return l
}

func untilNow(t testing.TB, c *rig.Cluster, args ...string) lines {
	t.Helper()
	return parseLines(t, c.Must(append([]string{"watch", "--until-now"}, args...)...))
}
