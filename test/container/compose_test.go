package container_test

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// compose is a running compose.yaml.
type compose struct {
	*network
	file struct {
		Services map[string]struct {
			Entrypoint, Command, Volumes []string
			Healthcheck                  struct{ Test []string }
		}
		Volumes map[string]struct{}
	}
	volumes map[string]string
	running map[int]*rig.Process
}

func service(replica int) string { return fmt.Sprint("replica", replica) }

func (c *compose) spec(name string) spec {
	service, ok := c.file.Services[name]
	if !ok {
		c.t.Fatalf("compose.yaml has no service %s", name)
	}
	s := spec{mounts: map[string]string{}}
	for _, word := range slices.Concat(service.Entrypoint, service.Command) {
		// Compose fills in $NAME from the user's environment, and turns $$ into $.
		s.command = append(s.command, os.Expand(word, func(name string) string { return map[string]string{"$": "$"}[name] }))
	}
	if s.command == nil {
		s.command = c.image.command
	}
	for _, mount := range service.Volumes {
		volume, target, _ := strings.Cut(mount, ":")
		if _, ok := c.file.Volumes[volume]; !ok {
			c.t.Fatalf("compose.yaml does not declare the volume %s", volume)
		}
		if c.volumes[volume] == "" {
			c.volumes[volume] = c.volume(target)
		}
		s.mounts[target] = c.volumes[volume]
	}
	return s
}

func (c *compose) up() {
	c.start(outside, c.spec("init"), nil).Wait().Want(c.t, 0)
	for i := 1; i <= 3; i++ {
		c.name(service(i), c.attach(i))
		c.running[i] = c.start(i, c.spec(service(i)), nil)
	}
}

func (c *compose) down(replicas ...int) {
	for _, i := range replicas {
		c.stop(c.running[i])
		c.name(service(i), netip.Addr{})
	}
}

func (c *compose) awaitHealth(want bool, replicas ...int) {
	for _, i := range replicas {
		test := c.file.Services[service(i)].Healthcheck.Test
		if len(test) == 0 || test[0] != "CMD" {
			c.t.Fatalf("the health check of %s is %q", service(i), test)
		}
		c.await(c.running[i], fmt.Sprintf("the health of %s is %v", service(i), want), func() bool {
			return (c.exec(i, c.spec(service(i)), nil, test[1:]...).Code == 0) == want
		})
	}
}

func (c *compose) cli(args ...string) rig.Result {
	s := c.spec("cli")
	return c.exec(outside, s, nil, slices.Concat(s.command, args, []string{patiently})...)
}

func testCompose(t *testing.T, n *network) {
	c := &compose{network: n, volumes: map[string]string{}, running: map[int]*rig.Process{}}
	check(t, yaml.Unmarshal([]byte(read(t, files+"compose.yaml")), &c.file))
	c.up()
	c.awaitHealth(true, 1, 2, 3)
	c.cli("put", "greeting", "hello").Want(t, 0)
	c.down(1, 2)
	c.awaitHealth(false, 3)
	c.down(3)

	// Every name gets a new address, and one volume is lost, which init must not fill again.
	delete(c.volumes, service(3))
	c.up()
	c.awaitHealth(true, 1, 2)
	c.cli("get", "greeting").Want(t, 0, "hello")
	if left, err := os.ReadDir(c.volumes[service(3)]); err != nil || len(left) > 0 {
		t.Fatalf("the new volume holds %v, %v", left, err)
	}

	c.cli("member", "remove", "3").Want(t, 0)
	c.cli("member", "add", "replica3:7400", "--no-wait").Want(t, 0)
	folder := c.exec(outside, c.spec("cli"), nil, "tar", "-C", "/etc/eyewall/4", "-czf", "-", ".").Want(t, 0)
	c.exec(3, c.spec(service(3)), strings.NewReader(folder), "eyewall-volume", "receive").Want(t, 0)
	c.awaitHealth(true, 3)
	c.cli("verify").Want(t, 0)
}
