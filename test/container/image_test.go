// Package container_test does what the files in packaging/container ask of Docker and Kubernetes,
// with namespaces in place of those tools. It needs root.
package container_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

const (
	checkout = "../.."
	files    = checkout + "/packaging/container/"
)

func TestMain(m *testing.M) { os.Exit(rig.AsRoot(m)) }

func TestContainers(t *testing.T) {
	image := buildImage(t)
	for name, test := range map[string]func(*testing.T, *network){
		"Compose": testCompose, "StatefulSet": testStatefulSet, "Receive": testReceive,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newNetwork(t, image))
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func run(t *testing.T, line ...string) string {
	t.Helper()
	return rig.Spawn(t, exec.Command(line[0], line[1:]...)).Wait().Want(t, 0)
}

// image is the Containerfile's last stage. Its root is mounted only in its holder's namespace.
type image struct {
	holder       int
	root         string
	uid, gid     string
	env, command []string
}

// buildImage packs the binary under test, where the first stage would compile it again.
func buildImage(t *testing.T) *image {
	built := t.TempDir()
	run(t, checkout+"/packaging/deb.sh", rig.Binary(t), rig.Libs(t), built)
	top, err := filepath.Abs(checkout)
	check(t, err)

	im, steps := &image{root: t.TempDir(), env: []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}}, ""
	text := strings.ReplaceAll(read(t, files+"Containerfile"), "\\\n", "")
	for line := range strings.Lines(text[strings.LastIndex(text, "\nFROM "):]) {
		switch instruction, rest, _ := strings.Cut(strings.TrimSpace(line), " "); instruction {
		case "", "#", "FROM", "EXPOSE":
		case "COPY":
			from := top
			if name, ok := strings.CutPrefix(rest, "--from=build /src/build/"); ok {
				from, rest = built, name
			}
			source, target, _ := strings.Cut(rest, " ")
			steps += fmt.Sprintf("cp %s/%s .%s\n", quote(from), source, target)
		case "RUN":
			steps += fmt.Sprintf("env -i %s chroot . sh -c %s\n", strings.Join(im.env, " "), quote(rest))
		case "USER":
			im.uid, im.gid, _ = strings.Cut(rest, ":")
		case "ENV":
			im.env = append(im.env, rest)
		case "CMD":
			check(t, json.Unmarshal([]byte(rest), &im.command))
		default:
			t.Fatalf("the test does not know the instruction %s", instruction)
		}
	}
	p := rig.Spawn(t, exec.Command("unshare", "--mount", "--net", "bash", "testdata/image.sh", im.root, steps))
	rig.Eventually(t, "the image", func() bool {
		stdout, stderr := p.Output()
		if p.Exited() {
			t.Fatalf("building the image:\n%s%s", stdout, stderr)
		}
		return strings.HasSuffix(stdout, "built\n")
	})
	im.holder = p.Pid()
	return im
}

// path leads to one of the image's files.
func (im *image) path(name string) string {
	return fmt.Sprintf("/proc/%d/root%s%s", im.holder, im.root, name)
}

func quote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }
