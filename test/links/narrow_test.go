package links_test

import "testing"

const allPorts = "[7400 7401 7402 7403]"

// The fault of iri 276: a switch drops large frames and tells nobody.
func TestSwitchDropsLargeFrames(t *testing.T) {
	c := start(t)
	heal := c.lan.Drop(udp(1, 2)+" ip length > 1400", udp(1, 3)+" ip length > 1400")
	c.roundTrip("narrow")
	c.awaitFaults("narrow 1>2 "+allPorts+" 1400", "narrow 1>3 "+allPorts+" 1400")
	const sentence = "the path from replica 1 to replica 2's UDP ports 7400-7403 carries only 1400 of 1500 bytes, since 20"
	c.awaitText(c.output(0, "status"), sentence)
	c.awaitText(c.log(1), sentence)
	c.awaitText(c.page(1, "/metrics"), `eyewall_peer_path_bytes{peer="2"} 1400`)
	c.Must("verify")
	c.Must("member", "ok-to-stop", "2")

	heal()
	c.awaitFaults()
	c.awaitText(c.log(1), "the path from replica 1 to replica 2 is no longer reported as narrow")
	c.roundTrip("wide")
}

func TestEveryPathIsNarrowFromTheStart(t *testing.T) {
	c := prepare(t)
	c.lan.Drop("ip protocol udp ip length > 576")
	c.StartAll()
	c.roundTrip("smallest")
	c.Must("verify")
}

func TestClientBehindATunnel(t *testing.T) {
	c := start(t)
	heal := c.lan.Drop(udp(0, 1) + " ip length > 1280")
	c.roundTrip("outwards")
	heal()
	c.lan.Drop(udpTo(0) + " ip length > 1280")
	c.roundTrip("homewards")
	c.awaitText(func() string {
		c.Must("scan") // a client's limit lapses some seconds after it has gone
		return c.Must("status")
	}, "replica 1 sends large replies in pieces on")
	c.awaitFaults()
}
