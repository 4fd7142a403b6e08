package wire

import (
	"net/netip"
	"reflect"
	"testing"
)

// fuzzCodec checks that a sample survives encoding, and that so does whatever parse accepts.
func fuzzCodec[V any](f *testing.F, sample V, encode func(*V, []byte) []byte, parse func([]byte) (V, error)) {
	seed := encode(&sample, nil)
	if got, err := parse(seed); err != nil || !reflect.DeepEqual(got, sample) {
		f.Fatalf("%+v came back as %+v, %v", sample, got, err)
	}
	for n := range len(seed) + 1 {
		f.Add(seed[:n])
	}
	f.Fuzz(func(t *testing.T, p []byte) {
		first, err := parse(p)
		if err != nil {
			return
		}
		if second, err := parse(encode(&first, nil)); err != nil || !reflect.DeepEqual(first, second) {
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
	})
}

// fromItem makes a parser of whole items from one of their fields.
func fromItem[V any](parse func([]byte) (V, error)) func([]byte) (V, error) {
	return func(p []byte) (v V, err error) {
		if len(p) > MaxMTU {
			return v, ErrMalformed
		}
		_, fields, _, err := CutItem(p)
		if err != nil {
			return v, err
		}
		return parse(fields)
	}
}

func fromDecoder[V any](read func(*Decoder) V) func([]byte) (V, error) {
	return func(p []byte) (V, error) {
		d := NewDecoder(p)
		v := read(&d)
		return v, d.Err()
	}
}

var (
	someBytes   = []byte("data")
	someVector  = Vector{1, 0, 1 << 40}
	someMembers = Members{Version: 2, Highest: 4, List: []Member{
		{ID: 4, Addr: netip.MustParseAddrPort("127.0.0.1:7400"), Control: netip.MustParseAddrPort("127.0.0.2:7401"), Learner: true, Replaces: 1},
	}}
)

func FuzzRequest(f *testing.F) {
	fuzzCodec(f, Request{More: true, Mask: 5, Session: 1, Birth: 2, Seq: 9, Acked: 3, Body: someBytes}, (*Request).Append, fromItem(ParseRequest))
}

func FuzzPreamble(f *testing.F) {
	fuzzCodec(f, Preamble{Time: 7, Commit: someVector}, (*Preamble).Append, fromItem(ParsePreamble))
}

func FuzzStamp(f *testing.F) {
	fuzzCodec(f, Stamp{ID: 7, Mask: 5, Terms: someVector}, (*Stamp).Append, fromItem(ParseStamp))
}

func FuzzMembers(f *testing.F) {
	fuzzCodec(f, someMembers, (*Members).AppendItem, fromItem(ParseMembers))
}

func FuzzNotice(f *testing.F) {
	fuzzCodec(f, Notice{Client: 1, Nonce: 2, Cookie: 3, Leader: 4, Commit: 5, Members: someMembers}, (*Notice).Append, ParseNotice)
}

func FuzzQuery(f *testing.F) {
	fuzzCodec(f, Query{Consistency: Causal, Mask: 5, Snapshot: 1, Wait: 2, Token: someVector, Ops: someBytes}, (*Query).Append, ParseQuery)
}

func FuzzFragment(f *testing.F) {
	fuzzCodec(f, Fragment{ID: 1, Total: 9, Index: 1, Count: 2, Data: someBytes}, (*Fragment).Append, ParseFragment)
}

func FuzzPull(f *testing.F) {
	fuzzCodec(f, Pull{ID: 1, Seq: 2, Handle: 3, Offset: 4}, (*Pull).Append, ParsePull)
}

func FuzzAnswer(f *testing.F) {
	sample := Answer{Status: StatusGap, Log: 1, ID: 2, Seq: 3, Aux: 4, Handle: 5, Total: 20, Offset: 6, Data: someBytes}
	fuzzCodec(f, sample, (*Answer).Append, fromDecoder((*Decoder).Answer))
}

func FuzzReply(f *testing.F) {
	fuzzCodec(f, Reply{Client: 1, Members: 2, Token: someVector}, (*Reply).Append, fromDecoder((*Decoder).Reply))
}

func FuzzPeer(f *testing.F) {
	sample := Peer{Type: 1, Flags: 2, Chunk: 3, Chunks: 4, Sum: 5, Term: 6, Index: 7, LogTerm: 8, Commit: 9, Aux: 10, Heard: 11}
	fuzzCodec(f, sample, (*Peer).Append, func(p []byte) (Peer, error) {
		peer, _, err := ParsePeer(p)
		return peer, err
	})
}

func FuzzBundle(f *testing.F) {
	sample := []Bundled{{Log: 1, Peer: Peer{Term: 2, Chunks: 1}, Size: 3, Data: []byte("abc")}, {Log: 4, Size: 1, Data: []byte("d")}}
	encode := func(messages *[]Bundled, dst []byte) []byte {
		dst = AppendBundle(dst, *messages)
		for _, m := range *messages {
			dst = append(dst, m.Data...)
		}
		return dst
	}
	fuzzCodec(f, sample, encode, func(p []byte) ([]Bundled, error) { return ParseBundle(nil, p) })
}

func FuzzPulse(f *testing.F) {
	fuzzCodec(f, Pulse{AskingTerms: true, Rejoining: true, Lanes: 6, Nonce: 1, Echo: 2, Term: 3, Held: 4, Heard: 5, Members: someMembers}, (*Pulse).Append, ParsePulse)
}

func FuzzPage(f *testing.F) {
	fuzzCodec(f, Page{Resume: someBytes, Pairs: []byte("\x01k\x02vv")}, (*Page).Append, ParsePage)
}

func FuzzCounts(f *testing.F) { fuzzCodec(f, Counts{1, 2, 3}, (*Counts).Append, ParseCounts) }

func FuzzStream(f *testing.F) {
	type stream struct {
		info    StreamInfo
		records Records
	}
	encode := func(s *stream, dst []byte) []byte { return append(s.info.Append(dst), s.records...) }
	fuzzCodec(f, stream{StreamInfo{1, 2, 3, 4, 5, 6, 7}, AppendBytes(nil, someBytes)}, encode, func(p []byte) (s stream, err error) {
		s.info, s.records, err = ParseStream(p)
		return s, err
	})
}

func FuzzOps(f *testing.F) {
	for code := range codes {
		f.Add((&Op{Code: code, Key: someBytes, Value: []byte("\x01r"), Delta: -300, Offset: 1 << 50}).Append(nil))
	}
	f.Fuzz(func(t *testing.T, p []byte) {
		_, writeErr := CheckWrite(p, 4, MaxLevel)
		_, queryErr := CheckQuery(p, 4)
		for len(p) > 0 {
			var op, again Op
			var ok bool
			if p, ok = op.Cut(p); !ok {
				if writeErr == nil || queryErr == nil {
					t.Fatal("a check passed malformed ops")
				}
				return
			}
			encoded := op.Append(nil)
			if rest, ok := again.Cut(encoded); !ok || len(rest) > 0 || len(encoded) != op.Size() || !reflect.DeepEqual(op, again) {
				t.Fatalf("%+v, of size %d, came back from %x as %+v", op, op.Size(), encoded, again)
			}
		}
	})
}

func FuzzResults(f *testing.F) {
	f.Add([]byte{2, runBit | numberBit, 3, 9, 0, dataBit | byte(Found), 1, 'v'})
	f.Fuzz(func(t *testing.T, p []byte) {
		var w ResultWriter
		var want [64]Result
		results := NewResults(p)
		for i := range want {
			want[i] = results.Next()
			w.Add(i, want[i])
		}
		checkResults(t, w.Bytes(), want[:])
	})
}

var someShard = Shard{ID: 1, Generation: 2, Range: Range{From: someBytes}, Handoff: &Handoff{
	Heir: 3, Generation: 2, Range: Range{To: someBytes}, Members: someMembers, Legacy: Legacy{Time: 1 << 60, Settings: someBytes},
}}

func FuzzShardState(f *testing.F) {
	sample := ShardState{Shard: someShard, Prepared: []Prepared{{ID: 1, Time: 2, Writes: true}}, Decisions: []Decision{{ID: 3, Participants: []uint16{4}}}}
	fuzzCodec(f, sample, (*ShardState).Append, ParseShardState)
}

func FuzzIntent(f *testing.F) {
	fuzzCodec(f, Intent{Generation: 1, Amends: true, Brief: true, Home: 2, Freeze: Range{From: someBytes}}, (*Intent).Append, ParseIntent)
}

func FuzzLocations(f *testing.F) {
	fuzzCodec(f, Locations{Client: 1, List: []Location{{Shard: 1, Range: someShard.Range, Members: someMembers}}}, (*Locations).Append, ParseLocations)
}

func FuzzRevocations(f *testing.F) {
	sample := Revocations{Through: 9, Lease: MaxCacheLease, Buckets: []uint32{0, CacheBuckets - 1}, Ranges: []Range{{}, {From: someBytes}}}
	fuzzCodec(f, sample, (*Revocations).Append, ParseRevocations)
}
