package container_test

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// object has the fields that the test acts on, of any kind in kubernetes.yaml.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Spec     struct {
		ClusterIP       string `yaml:"clusterIP"`
		PublishNotReady bool   `yaml:"publishNotReadyAddresses"`
		ServiceName     string `yaml:"serviceName"`
		Policy          string `yaml:"podManagementPolicy"`
		Replicas        int
		Template        struct{ Spec podSpec }
		Claims          []struct{ Metadata struct{ Name string } } `yaml:"volumeClaimTemplates"`
	}
}

type podSpec struct {
	Security struct {
		FSGroup string `yaml:"fsGroup"`
	} `yaml:"securityContext"`
	Containers []container
	Volumes    []struct {
		Name   string
		Secret struct {
			Mode int `yaml:"defaultMode"`
		}
	}
}

type container struct {
	Args  []string
	Ports []struct {
		Name   string
		Number uint16 `yaml:"containerPort"`
	}
	Startup   probe `yaml:"startupProbe"`
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
	Mounts    []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
}

type probe struct {
	Get struct{ Path, Port string } `yaml:"httpGet"`
}

func readManifest(t *testing.T) map[string]object {
	objects := map[string]object{}
	for decoder := yaml.NewDecoder(strings.NewReader(read(t, files+"kubernetes.yaml"))); ; {
		var o object
		err := decoder.Decode(&o)
		if errors.Is(err, io.EOF) {
			return objects
		}
		check(t, err)
		objects[o.Kind] = o
	}
}

// pod is one of the StatefulSet's. It keeps its name and its claim when it is made again.
type pod struct {
	*network
	container
	host           int
	dnsName, claim string
	fsGroup        string
	spec           spec
	ip             netip.Addr
	process        *rig.Process
}

func newPod(n *network, set object, host int, made string) *pod {
	template := set.Spec.Template.Spec
	p := &pod{
		network: n, container: template.Containers[0], host: host, claim: n.t.TempDir(), fsGroup: template.Security.FSGroup,
		dnsName: fmt.Sprintf("%s-%d.%s.default.svc.cluster.local", set.Metadata.Name, host-1, set.Spec.ServiceName),
	}
	secret, volume := n.t.TempDir(), template.Volumes[0]
	run(n.t, "install", "-g", p.fsGroup, "-m", fmt.Sprintf("%o", volume.Secret.Mode), made+"/cluster.toml", made+"/client.key", secret)
	sources := map[string]string{set.Spec.Claims[0].Metadata.Name: p.claim, volume.Name: secret}
	p.spec = spec{command: p.Args, mounts: map[string]string{}}
	for _, m := range p.Mounts {
		p.spec.mounts[m.Path] = sources[m.Name]
	}
	return p
}

// create starts the pod before its name leads to it, as happens in Kubernetes.
func (p *pod) create() {
	// What fsGroup does to a volume. Some drivers do it at every mount, whatever the policy.
	run(p.t, "chgrp", "-R", p.fsGroup, p.claim)
	run(p.t, "chmod", "-R", "ug+rwX", p.claim)
	p.ip = p.attach(p.host)
	p.process = p.start(p.host, p.spec, nil)
}

func (p *pod) passes(pr probe) bool {
	for _, port := range p.Ports {
		if port.Name == pr.Get.Port {
			url := fmt.Sprintf("http://%v%s", netip.AddrPortFrom(p.ip, port.Number), pr.Get.Path)
			return rig.Spawn(p.t, p.lan.Command(outside, "curl", "--noproxy", "*", "--fail", "--silent", url)).Wait().Code == 0
		}
	}
	p.t.Fatalf("the container has no port %q", pr.Get.Port)
	return false
}

// awaitReady publishes the pods' names once they have started, and waits until they are ready.
func awaitReady(pods ...*pod) {
	for _, p := range pods {
		p.await(p.process, p.dnsName+" has started", func() bool { return p.passes(p.Startup) })
		p.name(p.dnsName, p.ip)
	}
	for _, p := range pods {
		p.await(p.process, p.dnsName+" is ready", func() bool { return p.passes(p.Readiness) })
	}
}

func (p *pod) eyewall(args ...string) rig.Result {
	return p.exec(p.host, p.spec, nil, slices.Concat([]string{"eyewall"}, args, []string{patiently})...)
}

func testStatefulSet(t *testing.T, n *network) {
	objects := readManifest(t)
	set, service := objects["StatefulSet"], objects["Service"]
	if service.Metadata.Name != set.Spec.ServiceName || service.Spec.ClusterIP != "None" || !service.Spec.PublishNotReady || set.Spec.Policy != "Parallel" {
		t.Fatalf("pods must start together, and have names before they are ready; the manifest has %v", objects)
	}

	// The cluster is made as the manual says, where none of its names resolves.
	made := n.volume("/etc/eyewall")
	members := strings.Join(regexp.MustCompile(`--member \S+`).FindAllString(read(t, checkout+"/docs/containers.md"), -1), " ")
	n.exec(outside, spec{mounts: map[string]string{"/etc/eyewall": made}}, nil, strings.Fields("eyewall init --dir /etc/eyewall "+members)...).Want(t, 0)
	var pods []*pod
	for i := 1; i <= set.Spec.Replicas; i++ {
		p := newPod(n, set, i, made)
		p.create()
		n.exec(i, p.spec, strings.NewReader(archive(t, filepath.Join(made, fmt.Sprint(i)))), "eyewall-volume", "receive").Want(t, 0)
		pods = append(pods, p)
	}
	awaitReady(pods...)

	// In a rolling update each pod comes back at a new address, which the running ones must find.
	// Go caches a hosts file for 5 s, so only a soak updates them all.
	updated := pods[rig.Scale(2, 0):]
	for _, p := range slices.Backward(updated) {
		p.eyewall("put", "updated", p.dnsName).Want(t, 0)
		n.stop(p.process)
		p.create()
		awaitReady(p)
	}

	// With the quorum gone, the survivor must be taken out of service but not restarted.
	pods[0].process.Kill()
	pods[1].process.Kill()
	last := pods[2]
	n.await(last.process, "the survivor is not ready", func() bool { return !last.passes(last.Readiness) })
	if !last.passes(last.Liveness) {
		t.Error("the survivor fails its liveness probe")
	}
	last.process.Kill()
	for _, p := range pods {
		n.name(p.dnsName, netip.Addr{})
	}
	for _, p := range pods {
		p.create()
	}
	awaitReady(pods...)
	last.eyewall("get", "updated").Want(t, 0, updated[0].dnsName)
	last.eyewall("verify").Want(t, 0)
}
