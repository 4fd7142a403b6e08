package seal

import (
	"bytes"
	"errors"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/nvm"
)

const (
	cluster = 7
	secret  = "the plain text of a value"
)

var clientKey, readOnlyKey, replicaKey, nextKey = wire.Key{1}, wire.Key{2}, wire.Key{3}, wire.Key{4}

func host(encrypt bool) (*Source, *Endpoint) {
	keys := Plain(clientKey, replicaKey)
	keys.ReadOnly, keys.Encrypt = []wire.Key{readOnlyKey}, encrypt
	source := NewSource(keys)
	return source, NewEndpoint(source, cluster, 0)
}

func datagram() []byte { return append(wire.Begin(nil), secret...) }

func request(s *wire.Sealer) []byte {
	return s.Encrypt(nil, wire.Header{Kind: wire.KindRead}, datagram(), nil)
}

func meet(t *testing.T, e *Endpoint, p []byte) Client {
	t.Helper()
	h, body, err := e.Open(p)
	if err != nil || string(body) != secret {
		t.Fatalf("opened %q, %v", body, err)
	}
	return e.Client(&h)
}

func TestEncryptionHidesTheBodyAndCoversEveryBit(t *testing.T) {
	_, from := host(true)
	_, to := host(false)
	head, span := datagram(), []byte(secret)
	p, spans := from.ToReplica(wire.Header{Kind: wire.KindRaft, Shard: 0x0102}, head, []nvm.Span{{Data: span}})
	if len(spans) != 0 || len(p) != len(head)+len(span) || bytes.Contains(p, []byte(secret[:6])) || !bytes.Equal(p[44:46], []byte{2, 1}) {
		t.Fatalf("sent %q and %d spans", p, len(spans))
	}
	if !bytes.Equal(head, datagram()) || string(span) != secret {
		t.Fatal("the log's bytes were changed")
	}
	for bit := range 8 * len(p) {
		damaged := bytes.Clone(p)
		damaged[bit/8] ^= 1 << (bit % 8)
		if _, _, err := to.Open(damaged); err == nil {
			t.Fatalf("bit %d is not covered", bit)
		}
	}
	if h, body, err := to.Open(bytes.Clone(p)); err != nil || !h.Encrypted || string(body) != secret+secret {
		t.Fatalf("opened %+v, %q, %v", h, body, err)
	}
	if _, _, err := to.Open(p); !errors.Is(err, wire.ErrReplayed) {
		t.Fatalf("a replay got %v", err)
	}
}

func TestNoKeystreamRepeats(t *testing.T) {
	seen := map[string]bool{}
	for range 100 { // restarts
		_, e := host(true)
		for range 10 {
			p, _ := e.ToReplica(wire.Header{Kind: wire.KindRaft}, datagram(), nil)
			seen[string(p[wire.HeaderSize:])] = true
		}
	}
	if len(seen) != 1000 {
		t.Fatalf("1,000 equal bodies gave %d ciphertexts", len(seen))
	}
}

func TestTheKeyDecidesTheMarks(t *testing.T) {
	source, e := host(false)
	for key, want := range map[wire.Key]wire.Marks{clientKey: 0, readOnlyKey: wire.ReadOnly, source.HostKey(): wire.FromHost} {
		if got := meet(t, e, request(wire.NewSealer(cluster, key, wire.FromClient))).Marks; got != want {
			t.Errorf("got marks %b, want %b", got, want)
		}
	}
	if _, _, err := e.Open(request(wire.NewSealer(cluster, HostKey(clientKey), wire.FromClient))); !errors.Is(err, wire.ErrForged) {
		t.Errorf("a host key that was derived from the client key got %v", err)
	}
}

func TestARetiredKeyEndsASenderThatIsKnown(t *testing.T) {
	source, e := host(false)
	old, next := wire.NewSealer(cluster, clientKey, wire.FromClient), wire.NewSealer(cluster, nextKey, wire.FromClient)
	source.Set(Keys{Clients: []wire.Key{clientKey, nextKey}})
	client, recorded := meet(t, e, request(old)), request(next)
	meet(t, e, bytes.Clone(recorded))

	source.Set(Keys{Clients: []wire.Key{nextKey}})
	if _, _, err := e.Open(request(old)); !errors.Is(err, wire.ErrForged) {
		t.Errorf("the retired key got %v", err)
	}
	if e.ToClient(client, wire.Header{Kind: wire.KindReply}, datagram()) != nil {
		t.Error("an answer was sealed with the retired key")
	}
	if _, _, err := e.Open(recorded); !errors.Is(err, wire.ErrReplayed) {
		t.Errorf("a replay under the key that stayed got %v", err)
	}
	meet(t, e, request(next))
}

func TestWhatAClientIsSent(t *testing.T) {
	id := clientKey.ID()
	for name, c := range map[string]struct {
		encrypt bool
		to      Client
		kind    wire.Kind
		want    string
	}{
		"off":                          {false, Client{wire.Sealing{Key: id, CanDecrypt: true}, 0}, wire.KindReply, "clear"},
		"a plain request":              {true, Client{wire.Sealing{Key: id, CanDecrypt: true}, 0}, wire.KindReply, "encrypted"},
		"the host missed the switch":   {false, Client{wire.Sealing{Key: id, CanDecrypt: true, Encrypted: true}, 0}, wire.KindReply, "encrypted"},
		"news of the switch to off":    {false, Client{wire.Sealing{Key: id, CanDecrypt: true, Encrypted: true}, 0}, wire.KindNotice, "clear"},
		"an old client's refusal":      {true, Client{wire.Sealing{Key: id}, wire.MustEncrypt}, wire.KindReply, "clear"},
		"an old client's earlier read": {true, Client{wire.Sealing{Key: id}, 0}, wire.KindReply, "nothing"},
	} {
		_, e := host(c.encrypt)
		got := "nothing"
		if p := e.ToClient(c.to, wire.Header{Kind: c.kind}, datagram()); bytes.Contains(p, []byte(secret)) {
			got = "clear"
		} else if p != nil {
			got = "encrypted"
		}
		if got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
	}
}

func BenchmarkSealAndOpen(b *testing.B) {
	for name, encrypt := range map[string]bool{"authenticated": false, "encrypted": true} {
		b.Run(name, func(b *testing.B) {
			_, e := host(encrypt)
			head, spans, p := wire.Begin(nil), []nvm.Span{{Data: make([]byte, 1400)}}, []byte(nil)
			b.ReportAllocs()
			for b.Loop() {
				sealed, rest := e.ToReplica(wire.Header{Kind: wire.KindRaft}, head, spans)
				if p = append(p[:0], sealed...); len(rest) > 0 {
					p = append(p, rest[0].Data...)
				}
				if _, _, err := e.Open(p); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
