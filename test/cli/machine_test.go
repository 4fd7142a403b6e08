package cli_test

import (
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/node"
)

// journal is a state machine that joins its commands.
type journal struct{ text []byte }

func (j *journal) Apply(_ int, command []byte) []byte {
	j.text = append(j.text, command...)
	return slices.Clone(j.text)
}

func (j *journal) Query([]byte) []byte { return slices.Clone(j.text) }

func (j *journal) Save(w io.Writer) error {
	_, err := w.Write(j.text)
	return err
}

func (j *journal) Restore(r io.Reader) (err error) {
	j.text, err = io.ReadAll(r)
	return err
}

func TestBackupOfACustomStateMachine(t *testing.T) {
	t.Parallel()
	command := func(c *rig.Cluster, text string) string {
		n, err := node.Open(node.Config{Dir: c.ReplicaDir(1), StateMachine: new(journal), Logger: slog.New(slog.DiscardHandler)})
		check(t, err)
		t.Cleanup(func() { check(t, n.Close()) })
		result, err := connect(t, c).Command(t.Context(), []byte("journal"), []byte(text))
		check(t, err)
		return string(result)
	}
	c, dir := rig.Init(t, rig.Options{Replicas: 1}), filepath.Join(t.TempDir(), "backup")
	command(c, "before, ")
	c.Must("backup", dir)
	c.Run("backup", dir, "--follow").Want(t, 2, "custom state machine")

	restored := rig.New(t, rig.Options{Replicas: 1})
	restored.Must(slices.Concat([]string{"restore", dir}, restored.InitFlags())...)
	if got := command(restored, "after"); got != "before, after" {
		t.Fatalf("the restored machine holds %q", got)
	}
}
