package container_test

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
	"github.com/eyewall-io/eyewall/internal/testkit/testnet"
)

// outside is the host of clients and of probes. Replica i runs on host i.
const outside = 0

// network runs containers. As under the real tools, one that is made again gets a new address.
type network struct {
	t     *testing.T
	image *image
	lan   *testnet.LAN
	// hosts is every container's /etc/hosts, and names what it lists.
	hosts  string
	names  map[string]netip.Addr
	leases int
}

// spec is what a container is made from.
type spec struct {
	command []string
	// mounts maps folders in the container to the test's.
	mounts map[string]string
}

func newNetwork(t *testing.T, im *image) *network {
	n := &network{t: t, image: im, lan: testnet.New(t, 4), hosts: filepath.Join(t.TempDir(), "hosts"), names: map[string]netip.Addr{}}
	n.lan.UseKernel(outside)
	n.publish()
	return n
}

func (n *network) publish() {
	var text strings.Builder
	for name, ip := range n.names {
		fmt.Fprintln(&text, ip, name)
	}
	check(n.t, os.WriteFile(n.hosts, []byte(text.String()), 0o644)) // in place, because the file is mounted
}

// attach gives a host an address that has never been used, and returns it.
func (n *network) attach(host int) netip.Addr {
	n.leases++
	ip := testnet.DataIP(10 + n.leases)
	n.lan.IP(host, "addr flush dev data", fmt.Sprintf("addr add %v/24 dev data", ip))
	return ip
}

// name points a name at an address or, given the zero address, withdraws it.
func (n *network) name(name string, ip netip.Addr) {
	if n.names[name] = ip; !ip.IsValid() {
		delete(n.names, name)
	}
	n.publish()
}

// start runs a command as a container's first process: as the image's user, with no capabilities
// and a read-only root.
func (n *network) start(host int, s spec, stdin io.Reader) *rig.Process {
	im := n.image
	script := fmt.Sprintf("cd %s; mount --bind %s etc/hosts; mount -t proc proc proc\n", quote(im.root), quote(n.hosts))
	for target, source := range s.mounts {
		script += fmt.Sprintf("mount --bind %s .%s\n", quote(source), target)
	}
	script += `for dir in . usr etc var; do mount -o remount,bind,ro "$PWD/$dir"; done; exec "$@"`
	cmd := n.lan.Command(host, slices.Concat(
		[]string{"nsenter", "--target", strconv.Itoa(im.holder), "--mount", "unshare", "--mount", "sh", "-ec", script, "sh"},
		[]string{"chroot", ".", "setpriv", "--reuid", im.uid, "--regid", im.gid, "--clear-groups", "--bounding-set=-all", "--no-new-privs", "--pdeathsig=keep"},
		[]string{"env", "-i"}, im.env, s.command)...)
	cmd.Stdin, cmd.SysProcAttr = stdin, &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	p := rig.Spawn(n.t, cmd)
	n.t.Cleanup(func() {
		if _, log := p.Output(); n.t.Failed() && slices.Contains(s.command, "serve") {
			n.t.Logf("a container on host %d printed:\n%s", host, log)
		}
	})
	return p
}

// exec runs another command with a container's mounts.
func (n *network) exec(host int, s spec, stdin io.Reader, command ...string) rig.Result {
	s.command = command
	return n.start(host, s, stdin).Wait()
}

// stop fails the test unless SIGTERM alone ends the container cleanly.
func (n *network) stop(p *rig.Process) {
	n.t.Helper()
	p.Signal(syscall.SIGTERM)
	p.Wait().Want(n.t, 0)
}

// await waits until a running container passes a check.
func (n *network) await(p *rig.Process, what string, passes func() bool) {
	n.t.Helper()
	rig.Eventually(n.t, what, func() bool {
		if p.Exited() {
			n.t.Fatalf("the container ended before %s", what)
		}
		return passes()
	})
}

// volume returns an empty folder with the owner and mode of one in the image.
func (n *network) volume(like string) string {
	dir := n.t.TempDir()
	run(n.t, "chown", "--reference", n.image.path(like), dir)
	run(n.t, "chmod", "--reference", n.image.path(like), dir)
	return dir
}

// archive packs a replica's folder as the manual says.
func archive(t *testing.T, dir string) string {
	return run(t, "tar", "-C", dir, "-czf", "-", ".")
}

var patiently = "--timeout=" + (rig.Patience * 2 / 3).String()
