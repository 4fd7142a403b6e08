package addresses

import (
	"fmt"
	"strings"
	"testing"
)

// NATS's issue 542. Host 4 maps ports to the replicas, and the client on host 0 has no other way to
// them. As with a proxy, each port of a replica sees the client under another source port.
func TestAClientBehindMappedPorts(t *testing.T) {
	s := newSite(t, 5, byIP).serving()
	const gateway = "10.78.0.14"
	rules, mapping := "", []string{}
	for id := 1; id <= 3; id++ {
		mapping = append(mapping, at(0, id), fmt.Sprintf("%s:9%d00", gateway, id))
		for log := range 2 {
			rules += fmt.Sprintf("meta l4proto { tcp, udp } th dport 9%d0%d dnat to %s:740%[2]d; ", id, log, ip(0, id))
		}
	}
	s.must(4, "nft", `table ip nat {
		chain in { type nat hook prerouting priority -100; `+rules+` }
		chain out { type nat hook postrouting priority 100; oifname "data" masquerade fully-random; }
	}`)
	s.must(4, "sysctl", "-w", "net.ipv4.ip_forward=1")
	s.lan.IP(0, "addr flush dev data")
	mapped := s.elsewhere(mapping...)

	s.whole(mapped)
	large, batch := strings.Repeat("0123456789", 10_000), ""
	for i := range 4 {
		key := fmt.Sprint("large", i)
		s.Must("put", key, large, mapped)
		if got := s.Must("get", key, mapped); strings.TrimSpace(got) != large {
			t.Fatalf("a value of %d bytes came back as %d", len(large), len(got))
		}
	}
	for i := range 2000 {
		batch += fmt.Sprintf(`{"key":"k%d","value":"v"}`+"\n", i)
	}
	s.RunInput(strings.NewReader(batch), "import", "-", mapped).Want(t, 0)

	// Neither a silent replica nor a new membership makes it give up a mapped port.
	s.Kill(3)
	s.Must("put", "k", "v", mapped)
	s.Must("member", "remove", "3", mapped)
	s.Run("member", "list", mapped).Want(t, 0, gateway+":9100", gateway+":9200")
	if text := s.read(fileOf(mapped)); strings.Contains(text, "10.77.") || strings.Contains(text, ":9300") {
		t.Errorf("cluster.toml is now:\n%s", text)
	}
	s.Run("get", "k", mapped).Want(t, 0, "v")
}

// Each replica's address is one that no host has. The sender's kernel translates it.
func TestReplicasBehindTranslatedAddresses(t *testing.T) {
	s := newSite(t, 4, func(id int) string { return at(9, id) })
	rules := ""
	for id := 1; id <= 3; id++ {
		rules += fmt.Sprintf("ip daddr %s dnat to %s; ", ip(9, id), ip(0, id))
	}
	for host := range 4 {
		s.must(host, "nft", "table ip nat { chain out { type nat hook output priority -100; "+rules+"}; }")
	}
	s.Start(1, "--listen", "0.0.0.0")
	s.Start(2, "--listen", ip(0, 2))
	s.Start(3, "--listen", "::")
	s.serving().whole()
	s.awaitLog(2, "listen="+at(0, 2))
}
