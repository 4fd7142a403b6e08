package compat_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// The capture is a pcap file of IPv4 packets, which Wireshark opens.
const (
	pcapHeader, pcapRecord = 24, 16
	ipHeader, udpHeader    = 20, 8
)

var le = binary.LittleEndian

func encodePcap(packets [][]byte) []byte {
	const magic, version, snapLength, rawIP = 0xa1b2c3d4, 4<<16 | 2, 1 << 16, 101
	var file []byte
	for _, word := range []uint32{magic, version, 0, 0, snapLength, rawIP} {
		file = le.AppendUint32(file, word)
	}
	for _, p := range packets {
		file = append(le.AppendUint32(le.AppendUint32(le.AppendUint64(file, 0), uint32(len(p))), uint32(len(p))), p...)
	}
	return file
}

func datagrams(pcap []byte) (payloads [][]byte) {
	for rest := pcap[pcapHeader:]; len(rest) > 0; {
		end := pcapRecord + le.Uint32(rest[8:])
		payloads, rest = append(payloads, rest[pcapRecord+ipHeader+udpHeader:end]), rest[end:]
	}
	return payloads
}

// meaning is all that a datagram says. The fixture keeps it as JSON, which a later
// build reads into its own types: they may gain fields, but not read one differently.
type meaning struct {
	Header   wire.Header
	Number   uint64         `json:",omitempty"` // a hello's nonce, or a cookie
	Notice   *wire.Notice   `json:",omitempty"`
	Fragment *wire.Fragment `json:",omitempty"`
	Query    *wire.Query    `json:",omitempty"`
	Pull     *wire.Pull     `json:",omitempty"`
	Reply    *wire.Reply    `json:",omitempty"`
	Answers  []wire.Answer  `json:",omitempty"`
	Peer     *wire.Peer     `json:",omitempty"`
	Bundle   []wire.Bundled `json:",omitempty"`
	Pulse    *wire.Pulse    `json:",omitempty"`
	Preamble *wire.Preamble `json:",omitempty"`
	Stamp    *wire.Stamp    `json:",omitempty"`
	Members  *wire.Members  `json:",omitempty"`
	Requests []wire.Request `json:",omitempty"`
	Ops      []wire.Op      `json:",omitempty"`
}

func parse[T any](into **T, parser func([]byte) (T, error), p []byte) error {
	value, err := parser(p)
	*into = &value
	return err
}

func decode(keys *config.Replica, datagram []byte) (m meaning, err error) {
	const kindAt, toAt = 2, 48
	opener := wire.NewReplicaOpener(keys.Cluster.ID, le.Uint16(datagram[toAt:]), keys.Cluster.ClientKey, keys.ReplicaKey)
	if wire.Kind(datagram[kindAt]).Role() == wire.ToClient {
		opener = wire.NewClientOpener(keys.Cluster.ID, keys.Cluster.ClientKey)
	}
	var body []byte
	if m.Header, body, err = opener.Open(bytes.Clone(datagram)); err != nil {
		return m, err
	}
	m.Header.Key = 0 // which key fits is not in the datagram
	d := wire.NewDecoder(body)
	if m.Header.Kind.Role() == wire.FromClient {
		m.Number = d.U64()
		body = d.Rest()
	}
	switch m.Header.Kind {
	case wire.KindHello:
	case wire.KindWrite:
		err = m.items(body)
	case wire.KindRead:
		if err = parse(&m.Fragment, wire.ParseFragment, body); err == nil && m.Fragment.Count == 1 {
			err = parse(&m.Query, wire.ParseQuery, m.Fragment.Data)
			m.ops(m.Query.Ops)
		}
	case wire.KindPull:
		err = parse(&m.Pull, wire.ParsePull, body)
	case wire.KindNotice:
		err = parse(&m.Notice, wire.ParseNotice, body)
	case wire.KindReply:
		for m.Reply = new(d.Reply()); d.Len() > 0 && d.Err() == nil; {
			m.Answers = append(m.Answers, d.Answer())
		}
	case wire.KindPulse:
		err = parse(&m.Pulse, wire.ParsePulse, body)
	case wire.KindRaft, wire.KindFetch, wire.KindCopy:
		m.Peer = new(wire.Peer)
		if *m.Peer, body, err = wire.ParsePeer(body); err == nil && m.Peer.Chunks > 0 {
			err = m.items(body)
		}
	case wire.KindBundle:
		m.Bundle, err = wire.ParseBundle(nil, body)
		for _, message := range m.Bundle {
			err = errors.Join(err, m.items(message.Data))
		}
	default:
		err = fmt.Errorf("this test cannot read datagrams of kind %#x", m.Header.Kind)
	}
	return m, errors.Join(err, d.Err())
}

func (m *meaning) items(p []byte) error {
	for len(p) > 0 {
		kind, fields, rest, err := wire.CutItem(p)
		if err != nil {
			return err
		}
		switch p = rest; kind {
		case wire.ItemRequest:
			var r wire.Request
			r, err = wire.ParseRequest(fields)
			m.Requests = append(m.Requests, r)
			m.ops(r.Body)
		case wire.ItemPreamble:
			err = parse(&m.Preamble, wire.ParsePreamble, fields)
		case wire.ItemStamp:
			err = parse(&m.Stamp, wire.ParseStamp, fields)
		case wire.ItemMembers:
			err = parse(&m.Members, wire.ParseMembers, fields)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ops reads the ops of a body that holds whole ones, as a piece of a long request does not.
func (m *meaning) ops(body []byte) {
	var ops []wire.Op
	for len(body) > 0 {
		var op wire.Op
		var ok bool
		if body, ok = op.Cut(body); !ok {
			return
		}
		ops = append(ops, op)
	}
	m.Ops = append(m.Ops, ops...)
}

// traits names the formats that a datagram is an example of.
func (m *meaning) traits() []string {
	traits := []string{fmt.Sprintf("kind %#x", m.Header.Kind)}
	for name, has := range map[string]bool{"preamble": m.Preamble != nil, "stamp": m.Stamp != nil, "members": m.Members != nil} {
		if has {
			traits = append(traits, name)
		}
	}
	if m.Peer != nil {
		traits = append(traits, fmt.Sprint("raft ", m.Peer.Type, m.Peer.Flags, m.Peer.Chunks > 1))
	}
	for _, op := range m.Ops {
		traits = append(traits, fmt.Sprint("op ", op.Code))
	}
	for _, r := range m.Requests {
		traits = append(traits, fmt.Sprint("request ", r.More, r.Mask != 0))
	}
	for _, a := range m.Answers {
		traits = append(traits, fmt.Sprint("answer ", a.Status, a.Handle != 0))
	}
	return traits
}

func (f fixture) keys(t *testing.T) *config.Replica {
	keys, err := config.LoadReplica(config.ReplicaDir(f.Dir, survivor))
	check(t, err)
	return &keys
}

func (f fixture) read(t *testing.T, name string) []byte {
	data, err := os.ReadFile(filepath.Join(f.Dir, name))
	check(t, err)
	return data
}

func (f fixture) meanings(t *testing.T) (all []meaning) {
	check(t, json.Unmarshal(f.read(t, "capture.json"), &all))
	return all
}

func (f fixture) checkCapture(t *testing.T) {
	keys, want, captured := f.keys(t), f.meanings(t), datagrams(f.read(t, "capture.pcap"))
	if len(captured) != len(want) {
		t.Fatalf("%d datagrams, and %d meanings", len(captured), len(want))
	}
	seen := map[string]bool{}
	for i, datagram := range captured {
		got, err := decode(keys, datagram)
		if a, b := asJSON(t, got), asJSON(t, want[i]); err != nil || !bytes.Equal(a, b) {
			t.Fatalf("datagram %d: %v\n got %s\nwant %s", i, err, a, b)
		}
		for _, trait := range got.traits() {
			seen[trait] = true
		}
	}
	needed := []string{"preamble", "stamp", "members"}
	for _, kind := range []wire.Kind{
		wire.KindHello, wire.KindWrite, wire.KindRead, wire.KindPull, wire.KindNotice,
		wire.KindReply, wire.KindRaft, wire.KindPulse, wire.KindFetch, wire.KindCopy, wire.KindBundle,
	} {
		needed = append(needed, fmt.Sprintf("kind %#x", kind))
	}
	for _, trait := range needed {
		if !seen[trait] {
			t.Errorf("no example of %s among %q", trait, slices.Sorted(maps.Keys(seen)))
		}
	}
}

func asJSON[T meaning | []meaning](t *testing.T, value T) []byte {
	text, err := json.Marshal(value)
	check(t, err)
	return text
}
