package shardmap

import (
	"bytes"
	"compress/flate"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// sample has every field of format 1. Stored maps are spelled so, and must always be read.
const sample = `{"version":9,"highest_host":4,"highest_shard":2,"voters":1,"grown":true,"settings":[{"name":"replicas","value":"1"}],
"hosts":[{"id":1,"address":"10.0.0.1:7400","control":"10.0.0.1:7400","leaving":true,"incarnation":18446744073709551615},
 {"id":4,"address":"0.0.0.0:7400","control":"0.0.0.0:7400","name":"db4.example","control_name":"db4.example","zone":"b"}],
"shards":[{"id":0,"to":"bQ==","generation":1,"job":{"kind":"splitting","key":"Yw==","pinned":true},
  "membership":{"version":1,"highest_id":1,"members":[{"id":1,"address":"10.0.0.1:7400","control":"10.0.0.1:7400"}]}},
 {"id":1,"empty":true,"job":{"kind":"lingering","key":"eA=="},
  "membership":{"version":1,"highest_id":1,"members":[{"id":1,"address":"10.0.0.1:7400","control":"10.0.0.1:7400"}]}},
 {"id":2,"from":"bQ==","generation":3,"pinned":true,"incarnations":{"2":5},
  "membership":{"version":4,"highest_id":2,"members":[{"id":2,"address":"0.0.0.0:7400","control":"0.0.0.0:7400","host":4}]}}]}`

func stored(text string) []byte {
	out := bytes.NewBuffer([]byte{1})
	w, _ := flate.NewWriter(out, flate.NoCompression)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.Bytes()
}

func TestFormatOne(t *testing.T) {
	m, err := Decode(stored(sample))
	if err != nil {
		t.Fatal(err)
	}
	last := m.Owner([]byte("m"))
	got := fmt.Sprintln(m.Version, m.Grown, m.Settings, m.Hosts[0].Leaving, m.Hosts[0].Incarnation, m.Host(4).Address(), m.Host(4).Zone,
		m.Owner([]byte("l")).Job, last.ID, last.Generation, last.Pinned, last.Incarnations, last.Members.List[0] == m.Host(4).As(2))
	if want := "9 true [{replicas 1}] true 18446744073709551615 db4.example:7400 b {splitting 0 [99] true} 2 3 true map[2:5] true\n"; got != want {
		t.Fatalf("got  %swant %s", got, want)
	}
	encoded, err := m.Encode()
	if again, _ := Decode(encoded); err != nil || !reflect.DeepEqual(again, m) {
		t.Fatalf("%v: read back as %+v", err, again)
	}
	if encoded[0]++; !errors.Is(second(Decode(encoded)), host.ErrNewerFormat) {
		t.Fatal("a newer format was not refused as such")
	}
}

func second(_ *Map, err error) error { return err }

func TestAMapThatContradictsItselfIsRefused(t *testing.T) {
	for want, edit := range map[string][2]string{
		"gap or an overlap at shard 2": {`"from":"bQ=="`, `"from":"bg=="`},
		"gap or an overlap at shard 0": {`"to":"bQ==",`, ``},
		"shard 0 does not come first":  {`"id":0,`, `"id":0,"empty":true,`},
		"unknown host":                 {`"host":4`, `"host":3`},
		"shard 2 is out of order":      {`"highest_shard":2`, `"highest_shard":1`},
		"host 4 is out of order":       {`"highest_host":4`, `"highest_host":3`},
		"has no part in that":          {`"kind":"splitting"`, `"kind":"splitting","with":2`},
		"0 voters":                     {`"voters":1`, `"voters":0`},
	} {
		if _, err := Decode(stored(strings.Replace(sample, edit[0], edit[1], 1))); !errors.Is(err, wire.ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", edit, err, want)
		}
	}
}

func TestTheLargestMapFitsInAValue(t *testing.T) {
	m, next := &Map{Voters: 5, HighestShard: MaxShards}, uint64(1)
	random := func() uint64 { next = next*6364136223846793005 + 1442695040888963407; return next }
	for id := range uint16(MaxHosts) {
		addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(id)}), 7400)
		m.PutHost(Host{Member: wire.Member{ID: id + 1, Addr: addr, Control: addr}, Incarnation: random()})
	}
	var from []byte
	for id := range uint16(MaxShards) {
		s, members := Shard{ID: id, From: from}, wire.Members{}
		for s.To = []byte{byte(id >> 8), byte(id)}; len(s.To) < wire.MaxBoundary; {
			s.To = append(s.To, byte(random()>>56))
		}
		for member := range uint16(6) {
			members = members.With(m.Hosts[random()>>32%MaxHosts].As(member + 1))
		}
		m.Place(&s, members)
		m.Shards, from = append(m.Shards, s), s.To
	}
	m.Shards[MaxShards-1].To = nil
	encoded, err := m.Encode()
	if err = errors.Join(err, second(Decode(encoded))); err != nil || len(encoded) > wire.MaxValue {
		t.Fatalf("%d bytes, %v", len(encoded), err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = Decode([]byte(text))
		m, err := Decode(stored(text))
		if err != nil {
			return
		}
		for _, s := range m.InKeyOrder() {
			if m.Owner(s.From) != s {
				t.Fatalf("shard %d does not own its first key", s.ID)
			}
		}
	})
}
