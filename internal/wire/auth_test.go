package wire

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/nvm"
)

const testCluster = 42

var clientKey, replicaKey = Key{1}, Key{2}

func replicaOpener() *Opener { return NewReplicaOpener(testCluster, 1, clientKey, replicaKey) }

func seal(s *Sealer, h Header, body string) []byte {
	p := append(Begin(nil), body...)
	s.Seal(h, p, nil)
	return p
}

func TestSealedSpansOpenAsOneDatagram(t *testing.T) {
	s := NewSealer(testCluster, replicaKey, BetweenReplicas)
	sent := Header{Kind: KindRaft, Log: 3, From: 2, To: 1}
	head := append(Begin(nil), "head "...)
	s.Seal(sent, head, []nvm.Span{{Data: []byte("one ")}, {Data: []byte("two")}})
	got, body, err := replicaOpener().Open(append(head, "one two"...))
	if sent.Sender = s.Sender(); err != nil || got != sent || string(body) != "head one two" {
		t.Fatalf("opened %+v, %q, %v", got, body, err)
	}
}

func TestEveryBitIsAuthenticated(t *testing.T) {
	p := seal(NewSealer(testCluster, clientKey, FromClient), Header{Kind: KindWrite, To: 1}, "body")
	o := replicaOpener()
	for bit := range 8 * len(p) {
		altered := slices.Clone(p)
		altered[bit/8] ^= 1 << (bit % 8)
		if _, _, err := o.Open(altered); err == nil {
			t.Errorf("accepted with bit %d flipped", bit)
		}
		if _, _, err := o.Open(p[:bit/8]); err == nil {
			t.Errorf("accepted cut to %d bytes", bit/8)
		}
	}
	if _, _, err := o.Open(p); err != nil {
		t.Errorf("the forgeries spoiled the original: %v", err)
	}
}

func TestWrongKeyRoleOrAddresseeIsDropped(t *testing.T) {
	for name, c := range map[string]struct {
		sealer *Sealer
		header Header
		opener *Opener
		want   error
	}{
		"a stranger's key":         {NewSealer(testCluster, Key{9}, FromClient), Header{Kind: KindWrite, To: 1}, replicaOpener(), ErrForged},
		"a client as a replica":    {NewSealer(testCluster, clientKey, BetweenReplicas), Header{Kind: KindRaft, To: 1}, replicaOpener(), ErrForged},
		"a reply's key on a write": {NewSealer(testCluster, clientKey, ToClient), Header{Kind: KindWrite, To: 1}, replicaOpener(), ErrForged},
		"a reply to a replica":     {NewSealer(testCluster, clientKey, ToClient), Header{Kind: KindReply, To: 1}, replicaOpener(), ErrMalformed},
		"a write to a client":      {NewSealer(testCluster, clientKey, FromClient), Header{Kind: KindWrite}, NewClientOpener(testCluster, clientKey), ErrMalformed},
		"another cluster":          {NewSealer(testCluster+1, clientKey, FromClient), Header{Kind: KindWrite, To: 1}, replicaOpener(), ErrForeign},
		"another replica":          {NewSealer(testCluster, clientKey, FromClient), Header{Kind: KindWrite, To: 2}, replicaOpener(), ErrForeign},
	} {
		if _, _, err := c.opener.Open(seal(c.sealer, c.header, "body")); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestReplayIsDroppedButReorderingIsNot(t *testing.T) {
	s, o := NewSealer(testCluster, clientKey, FromClient), replicaOpener()
	h := Header{Kind: KindWrite, To: 1}
	first, second := seal(s, h, "1"), seal(s, h, "2")
	for i, want := range []error{nil, nil, ErrReplayed, ErrReplayed} {
		if _, _, err := o.Open([][]byte{second, first}[i%2]); !errors.Is(err, want) {
			t.Errorf("delivery %d: got %v, want %v", i, err, want)
		}
	}
}

func TestReplayWindowMatchesASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s sender
		seen, newest := map[uint64]bool{}, uint64(1<<40)
		s.admit(newest)
		seen[newest] = true
		steps := rapid.OneOf(rapid.Int64Range(-70, 70), rapid.Int64Range(-replayWindow-70, -replayWindow+70), rapid.Int64Range(replayWindow-70, replayWindow+140))
		for _, step := range rapid.SliceOfN(steps, 50, 300).Draw(t, "steps") {
			counter := newest + uint64(step)
			newest = max(newest, counter)
			want := !seen[counter] && newest-counter < replayWindow
			if seen[counter] = true; s.admit(counter) != want {
				t.Fatalf("%d behind the newest: want %v", newest-counter, want)
			}
		}
	})
}

func TestOpenerRemembersBoundedlyManySenders(t *testing.T) {
	o, h := replicaOpener(), Header{Kind: KindHello, To: 1}
	for range 3 * senderGeneration {
		if _, _, err := o.Open(seal(NewSealer(testCluster, clientKey, FromClient), h, "")); err != nil {
			t.Fatal(err)
		}
	}
	if c := o.senders[FromClient]; len(c.young)+len(c.old) > 2*senderGeneration {
		t.Errorf("%d senders", len(c.young)+len(c.old))
	}
}

func TestCookieBindsClientAddressAndRun(t *testing.T) {
	here, there := netip.MustParseAddrPort("127.0.0.1:1"), netip.MustParseAddrPort("127.0.0.1:2")
	c := NewCookies(Key{1})
	cookie := c.For(7, here)
	if slices.Contains([]uint64{c.For(8, here), c.For(7, there), NewCookies(Key{2}).For(7, here)}, cookie) || NewCookies(Key{1}).For(7, here) != cookie {
		t.Error("a cookie must depend on the client, its address and the secret, and on nothing else")
	}
}

func TestKeysDoNotPrint(t *testing.T) {
	var out bytes.Buffer
	key := Key{171, 171}
	fmt.Fprintf(&out, "%v %s %#v %x", key, key, key, key)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("", "key", key)
	if text := out.String(); strings.Contains(text, "171 171") || strings.Contains(text, "171,171") || strings.Contains(text, "abab") || strings.Contains(text, "0xab") {
		t.Errorf("printed %s", text)
	}
}

func FuzzOpen(f *testing.F) {
	genuine := seal(NewSealer(testCluster, clientKey, FromClient), Header{Kind: KindWrite, To: 1}, "body")
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, p []byte) {
		// This opener has other keys, so nothing that the fuzzer holds is genuine.
		if _, _, err := NewReplicaOpener(testCluster, 1, Key{7}, Key{8}).Open(p); err == nil {
			t.Fatal("accepted a forgery")
		}
	})
}
