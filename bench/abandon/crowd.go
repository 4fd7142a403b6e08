package main

import (
	"fmt"
	"maps"
	"net/netip"
	"time"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/udp"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/front/bench"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	pieceSize = 1024
	// A client that has no answer after patience leaves uncounted.
	patience = time.Second
)

// crowd is the clients that wait for an answer. They share a socket and nothing else.
type crowd struct {
	cluster *config.Cluster
	leader  wire.Member
	request wire.Request

	arena  *nvm.Arena
	port   dataplane.Port
	opener *wire.Opener
	head   []byte

	start    time.Time
	recorder *bench.Recorder
	clients  map[uint64]client
}

type client struct {
	sealer *wire.Sealer
	log    int
	came   time.Duration
}

func newCrowd(cluster *config.Cluster, leader uint16, half bool) (*crowd, error) {
	member, found := cluster.Members.Find(leader)
	if !found {
		return nil, fmt.Errorf("there is no replica %d", leader)
	}
	op := wire.Op{Code: wire.OpReplicate, Value: make([]byte, 16)}
	c := &crowd{
		cluster: cluster, leader: member, request: wire.Request{Seq: 1, Body: op.Append(nil)},
		arena: nvm.NewArena(1024, cluster.MTU), opener: wire.NewClientOpener(cluster.ID, cluster.ClientKey), clients: map[uint64]client{},
	}
	if half {
		c.request.More, c.request.Body = true, make([]byte, pieceSize)
	}
	ports, err := udp.Dial(dataplane.Config{Arena: c.arena, Queues: 1, Lanes: 1, MTU: cluster.MTU})
	if err != nil {
		return nil, err
	}
	c.port = ports[0]
	return c, nil
}

func (c *crowd) run(cfg *bench.Config) bench.Result {
	c.start, c.recorder = time.Now(), bench.NewRecorder(cfg)
	packets := make([]dataplane.Packet, 64)
	for now := time.Duration(0); now < cfg.Warmup+cfg.Duration; now = time.Since(c.start) {
		maps.DeleteFunc(c.clients, func(_ uint64, k client) bool { return now-k.came > patience })
		for len(c.clients) < cfg.InFlight {
			k := client{sealer: wire.NewSealer(c.cluster.ID, c.cluster.ClientKey, wire.FromClient), came: now}
			k.log = int(k.sealer.Sender() % uint64(c.cluster.Logs))
			c.clients[k.sealer.Sender()] = k
			c.send(k, wire.KindHello, wire.AppendHello(wire.Begin(c.head), 1))
		}
		c.port.Flush()
		c.port.Wait(patience)
		for _, p := range packets[:c.port.Receive(packets)] {
			c.handle(p.Data)
			c.arena.Release(p.Buffer)
		}
	}
	return c.recorder.Result()
}

func (c *crowd) send(k client, kind wire.Kind, datagram []byte) {
	c.head = datagram
	k.sealer.Seal(wire.Header{Kind: kind, Log: k.log, To: c.leader.ID}, datagram, nil)
	c.port.Send(0, netip.AddrPortFrom(c.leader.Addr.Addr(), c.leader.Addr.Port()+uint16(k.log)), datagram, nil)
}

func (c *crowd) handle(datagram []byte) {
	h, body, err := c.opener.Open(datagram)
	switch {
	case err != nil:
	case h.Kind == wire.KindNotice:
		notice, err := wire.ParseNotice(body)
		if k, ok := c.clients[notice.Client]; ok && err == nil {
			c.request.Session, c.request.Birth = wire.Random(), notice.Commit
			c.send(k, wire.KindWrite, c.request.Append(wire.AppendCookie(wire.Begin(c.head), notice.Cookie)))
		}
	case h.Kind == wire.KindReply:
		d := wire.NewDecoder(body)
		id := d.Reply().Client
		if k, ok := c.clients[id]; ok && d.Answer().Status == wire.StatusDone && d.Err() == nil {
			c.recorder.Record(k.came, time.Since(c.start), 1, nil)
		}
		delete(c.clients, id)
	}
}
