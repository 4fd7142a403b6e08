package caller

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const (
	// While there is no word from a leader, every replica is asked at intervals
	// of a twentieth of the outage so far, within these bounds.
	minProbe = 2 * time.Millisecond
	maxProbe = 250 * time.Millisecond
	// lostAfter is how long that goes on before the hosts are asked where the shard is. A cluster
	// that has not been split seldom moves, and gets maxProbe.
	lostAfter = 50 * time.Millisecond
	// refreshEvery keeps an idle client up with the membership.
	refreshEvery = time.Second
	// staleAfter is the age at which a log's known index is too old to send a new
	// request on: a session evicted since would make its outcome unknown.
	staleAfter = 250 * time.Millisecond
)

// peer is what the client knows about one replica.
type peer struct {
	wire.Member
	reach
	cookie    uint64
	hasCookie bool // cookie is set
	encrypts  bool // as its last notice showed
	heardAt   moment
	// encryptedAt is when it was last seen to encrypt.
	encryptedAt moment
	// Reads that any replica can serve go elsewhere until then, because this one was silent.
	avoidUntil moment
	// receipts wait for the next pull on each log.
	receipts [wire.MaxLogs][]uint64
}

// cluster tracks the members and finds the leader.
type cluster struct {
	*shard
	version uint32
	highest uint16
	peers   []*peer
	// leader is the replica that last said that it serves, unless it has since denied it.
	leader *peer
	// hinted is the last replica that was tried because another named it as the leader.
	hinted uint16

	// known is an index that each log has reached, and knownAt when a leader last confirmed it. A
	// session starts from that index, and onExpired uses it to prove that a write never ran.
	known   wire.Vector
	knownAt [wire.MaxLogs]moment

	// seekingSince is when the search for a leader began, or 0.
	seekingSince, probeAt moment
	probeLog              int
	refreshAt             moment
	askedMembersAt        moment
	// busyAt is when a call was last told to wait.
	busyAt moment
	// fullWitness is the host of a witness for which a write was told to wait, at fullAt.
	fullWitness uint16
	fullAt      moment
	// encrypts says that some member's last notice was encrypted.
	encrypts bool
}

func (cl *cluster) find(id uint16) *peer {
	for _, p := range cl.peers {
		if p.ID == id {
			return p
		}
	}
	return nil
}

func (cl *cluster) onHost(host uint16) *peer {
	for _, p := range cl.peers {
		if p.HostID() == host {
			return p
		}
	}
	return nil
}

// relocated takes the members of a location, which may be nil, if they are newer.
func (cl *cluster) relocated(l *wire.Location) {
	if l != nil && l.Members.Version > cl.version && len(l.Members.List) > 0 {
		cl.adopt(l.Members)
	}
}

func (cl *cluster) adopt(members wire.Members) {
	peers := make([]*peer, len(members.List))
	for i, m := range members.List {
		if peers[i] = cl.find(m.ID); peers[i] == nil {
			peers[i] = &peer{}
		}
		cl.relocate(peers[i], m)
	}
	cl.version, cl.peers = members.Version, peers
	cl.highest = members.Highest
	cl.publishMembers()
	if cl.leader != nil && !slices.Contains(peers, cl.leader) {
		cl.follow(nil)
	}
}

func (cl *cluster) follow(leader *peer) {
	if cl.leader = leader; cl.shardID != 0 {
		return
	}
	cl.view.Lock()
	defer cl.view.Unlock()
	if cl.view.leader = 0; leader != nil {
		cl.view.leader = leader.HostID()
	}
}

// seekLeader starts asking every replica who leads, on a log that has gone quiet.
func (cl *cluster) seekLeader(log int) {
	cl.probeLog = log
	if cl.seekingSince == 0 {
		cl.seekingSince, cl.probeAt, cl.hinted = cl.now, cl.now, 0
	}
}

// hello asks a replica for a cookie and for the leader. The nonce is the time, so that the answer
// can be dated however late it is read.
func (cl *cluster) hello(to *peer, log int) {
	cl.post(to, wire.KindHello, log, wire.AppendHello(wire.Begin(cl.datagram), uint64(cl.now)))
}

// fresh reports whether a log's known index is recent enough to send a new request on.
func (cl *cluster) fresh(log int) bool {
	return cl.knownAt[log] != 0 && cl.now-cl.knownAt[log] < staleAfter
}

func (cl *cluster) send() (next moment) {
	switch {
	case cl.seekingSince != 0 && cl.now >= cl.probeAt:
		if !cl.working() && len(cl.leaderReads.active) == 0 {
			cl.seekingSince = 0
			break
		}
		cl.probe()
		if lost := cl.now - cl.seekingSince; lost >= maxProbe || lost >= lostAfter && cl.dispatcher.sharded {
			// All its members may have moved, or it may have been merged away.
			cl.locator.want(wire.Locate{ByID: true, Shard: cl.shardID})
			cl.locator.want(wire.Locate{Key: cl.served.From})
		}
		cl.paths.onSeeking(cl)
		cl.probeAt = cl.now + min(max((cl.now-cl.seekingSince)/20, minProbe), maxProbe)
	case cl.now >= cl.refreshAt:
		cl.probe()
	}
	if cl.seekingSince != 0 {
		return cl.probeAt
	}
	return cl.refreshAt
}

func (cl *cluster) probe() {
	cl.followKey()
	for _, p := range cl.peers {
		cl.greet(p, cl.probeLog)
	}
	cl.refreshAt = cl.now + cl.refreshIn()
}

func (cl *cluster) onNotice(h wire.Header, body []byte) {
	n, err := wire.ParseNotice(body)
	if err != nil || n.Client != cl.sealer.Sender() {
		return
	}
	if n.Members.Version > cl.version && len(n.Members.List) > 0 {
		cl.adopt(n.Members)
	}
	cl.noteAddresses(n.Members)
	from := cl.find(h.From)
	if from == nil || !cl.takeWay(from, &n) {
		return
	}
	// A notice in the clear may be from before the switch, unless its hello left after that was seen.
	if h.Encrypted || !from.encrypts || moment(n.Nonce) > from.encryptedAt {
		cl.hearEncryption(from, &h, n.Leader == from.ID)
	}
	newCookie := from.takeCookie(h.Log, n.Cookie)
	from.heardAt = cl.now
	if newCookie {
		cl.anyReplicaReads.restart(from)
		cl.leaderReads.restart(from)
	}
	if n.Leader != from.ID {
		cl.onDenial(from, n.Leader, h.Log)
		return
	}

	cl.known[h.Log] = max(cl.known[h.Log], n.Commit)
	if n.Nonce != 0 {
		// Date the notice from the earliest that it can have arrived, since it may have waited in
		// the socket. Time on the network does not count, or on a slow path no notice would ever be fresh.
		arrived := max(min(moment(n.Nonce), cl.now), cl.emptyAt)
		cl.knownAt[h.Log] = max(cl.knownAt[h.Log], arrived)
	}
	cl.seekingSince = 0
	if newCookie || from != cl.leader {
		cl.follow(from)
		cl.eachSession((*session).restart)
		cl.leaderReads.restart(nil)
	}
}

// onDenial handles a replica's word that it does not serve, with its hint at who does.
func (cl *cluster) onDenial(from *peer, hint uint16, log int) {
	if from == cl.leader {
		cl.follow(nil)
		cl.seekLeader(log)
	}
	// Each hint is followed once: replicas that name each other must not start a storm.
	if next := cl.find(hint); next != nil && cl.seekingSince != 0 && hint != cl.hinted {
		cl.hinted = hint
		cl.hello(next, log)
	}
}

func (cl *cluster) onReply(h *wire.Header, reply *wire.Reply) {
	cl.known.Merge(&reply.Token)
	from := cl.find(h.From)
	if from == nil {
		return
	}
	if h.Encrypted && !cl.encrypting { // otherwise it may be so merely because its request was
		cl.hearEncryption(from, h, from == cl.leader)
	}
	from.heardAt = cl.now
	if reply.Members > cl.version && cl.now-cl.askedMembersAt >= firstTimeout {
		cl.askedMembersAt = cl.now
		cl.hello(from, cl.probeLog)
	}
}

// onProgress notes that a write was executed, so the token that came with it is current.
func (cl *cluster) onProgress() {
	for log := range cl.sessions {
		if cl.knownAt[log] != 0 {
			cl.knownAt[log] = cl.now
		}
	}
}

// trouble describes the cluster to someone whose call timed out.
func (cl *cluster) trouble() string {
	symptom := cl.symptom()
	if cl.dispatcher.sharded {
		symptom = fmt.Sprintf("shard %d: %s", cl.shardID, symptom)
	}
	return strings.Join(slices.Concat([]string{symptom}, cl.unresolved(), cl.paths.faults(cl)), "; ")
}

func (cl *cluster) heardLately(p *peer) bool { return p.heardAt != 0 && cl.now-p.heardAt <= 2*maxProbe }

func (cl *cluster) symptom() string {
	heard := 0
	for _, p := range cl.peers {
		if cl.heardLately(p) {
			heard++
		}
	}
	switch {
	case heard == 0:
		return "no replica answers (are they running, and is this their cluster file and key?)"
	case cl.leader == nil || !cl.heardLately(cl.leader):
		return fmt.Sprintf("no leader, which takes a quorum (%d of %d replicas answer)", heard, len(cl.peers))
	case cl.fullAt != 0 && cl.now-cl.fullAt <= 2*maxPause:
		return fmt.Sprintf("writes wait, because witness %d is full of entries that a voter with a store lacks: start that voter, or replace it", cl.fullWitness)
	case cl.dispatcher.sharded && cl.busyAt != 0 && cl.now-cl.busyAt <= 2*maxPause:
		return fmt.Sprintf("the leader, replica %d, is busy, or a transaction holds the key", cl.leader.HostID())
	}
	return fmt.Sprintf("the leader, replica %d, did not finish in time", cl.leader.HostID())
}
