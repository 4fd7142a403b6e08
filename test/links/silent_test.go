package links_test

import (
	"fmt"
	"testing"
	"time"
)

func (c *cluster) wantRefusal(id int, texts ...string) {
	c.t.Helper()
	refuse := c.output(0, "member", "ok-to-stop", fmt.Sprint(id), "--timeout=1s")
	c.awaitText(func() string {
		text := refuse()
		if text[:len("exit 0")] == "exit 0" {
			c.t.Fatalf("replica %d is said to be spare: %s", id, text)
		}
		return text
	}, append(texts, "exit 1", fmt.Sprintf("replica %d must not stop now", id))...)
}

// The fault of Consul 19965: halfway through a rolling restart, a follower comes back with TCP but no UDP.
func TestFollowerRestartsWithoutUDP(t *testing.T) {
	c := start(t)
	c.Must("member", "ok-to-stop", "2")
	c.Stop(2)
	c.wantRefusal(3, "replica 2 does not answer")
	heal := c.lan.Drop(udpTo(2))
	restarted := time.Now().Truncate(time.Second)
	c.Start(2)
	c.wantRefusal(3, "only 1 of 3 voters", "replica 2 cannot hear replica 1 on its UDP ports 7400-7403")

	s := c.awaitFaults("silent 1>2 "+allPorts+" 0", "silent 3>2 "+allPorts+" 0")
	if since := s.Faults[0].Since; s.Margin != 0 || since.Before(restarted) || since.After(time.Now()) {
		t.Errorf("restarted at %v: %+v", restarted, s)
	}
	const sentence = "replica 2 cannot hear replica 1 on its UDP ports 7400-7403, since 20"
	c.awaitText(c.output(0, "status"), sentence, "The cluster has no margin")
	for id := 1; id <= 2; id++ {
		c.awaitText(c.log(id), sentence)
		c.awaitText(c.page(id, "/status.json"), sentence)
		c.awaitText(c.page(id, "/metrics"), `eyewall_network_fault_since_seconds{from="1",kind="silent",port="7403",to="2"}`)
	}
	c.Must("member", "ok-to-stop", "2")

	heal()
	for _, id := range []int{3, 1} {
		c.Must("member", "ok-to-stop", fmt.Sprint(id))
		c.Stop(id)
		c.Must("put", "without", fmt.Sprint(id))
		c.Start(id)
	}
	c.await("the margin to return", func(s report) bool { return s.Margin == 1 && len(s.Warnings) == 0 })
	c.Run("member", "ok-to-stop", "9").Want(t, 2, "there is no replica 9")
}

func TestOnePortIsShutOneWay(t *testing.T) {
	c := start(t)
	c.lan.Drop(udp(3, 1) + " udp dport 7402")
	// Asked at once, before the silence has lasted long enough to count as a fault.
	c.wantRefusal(2, "replica 1 cannot hear replica 3 on its UDP port 7402")
	c.awaitFaults("silent 3>1 [7402] 0")
	c.awaitText(c.page(3, "/readyz"), "503", "replica 1 cannot hear replica 3 on its UDP port 7402")
	c.awaitText(c.page(2, "/readyz"), "200")
}

// Nothing is amiss until the leader goes, and then nobody can be elected.
func TestFollowersCannotHearEachOther(t *testing.T) {
	c := start(t)
	c.lan.Drop(udp(2, 3), udp(3, 2))
	c.wantRefusal(1, "replica 2 cannot hear replica 3", "replica 3 cannot hear replica 2")
	c.await("no margin", func(s report) bool { return s.Leader == 1 && s.Margin == 0 })
	c.Must("member", "ok-to-stop", "3")

	c.Kill(1)
	const sentence = "replica 2 cannot hear replica 3 on its UDP ports 7400-7403"
	c.awaitText(c.output(0, "put", "k", "v", "--timeout=2s"), "exit 3", "no leader", sentence)
	c.awaitText(c.output(0, "leader", "transfer", "2", "--timeout=1s"), "exit 3", sentence)
	c.awaitText(c.output(0, "status"), "has no leader", sentence)
}

func TestClientCannotReachOnePort(t *testing.T) {
	c := start(t)
	c.lan.Drop(udp(0, 1) + " udp dport 7401")
	// Some key among the first few belongs to log 1.
	key := 0
	c.awaitText(func() string {
		key++
		return c.output(0, "put", fmt.Sprint(key), "v", "--timeout=3s")()
	}, "exit 3", "replica 1 at 10.78.0.11 has not answered this client on UDP port 7401 for")
	c.awaitFaults()
}
