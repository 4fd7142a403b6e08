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
	sent.Sealing = Sealing{Key: replicaKey.ID(), CanDecrypt: true}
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

func TestAResumedSenderRefusesAllUpToItsMark(t *testing.T) {
	for newest := uint64(1 << 40); newest < 1<<40+64; newest++ {
		var s sender
		s.resume(mark{newest: newest})
		for counter := newest - replayWindow - 70; counter < newest+replayWindow+70; counter++ {
			if s.admit(counter) != (counter > newest) {
				t.Fatalf("counter %d after a mark at %d", counter, newest)
			}
		}
	}
}

// crowd has an Opener meet new clients.
func crowd(t *testing.T, o *Opener, clients int) {
	t.Helper()
	for range clients {
		if _, _, err := o.Open(seal(NewSealer(testCluster, clientKey, FromClient), Header{Kind: KindHello, To: 1}, "")); err != nil {
			t.Fatal(err)
		}
	}
}

func TestOpenerRemembersBoundedlyManySenders(t *testing.T) {
	o := replicaOpener()
	crowd(t, o, 3*markGeneration)
	c := &o.senders[FromClient]
	if recent, quiet := len(c.recent.young)+len(c.recent.old), len(c.quiet.young)+len(c.quiet.old); recent > 2*senderGeneration || quiet > 2*markGeneration {
		t.Errorf("%d senders and %d marks", recent, quiet)
	}
}

func TestCookieBindsClientAddressAndRun(t *testing.T) {
	here, there := netip.MustParseAddrPort("127.0.0.1:1"), netip.MustParseAddrPort("127.0.0.1:2")
	secret := NewCookieSecret()
	cookie, c := secret.Cookies(replicaOpener()).For(7, here), secret.Cookies(replicaOpener())
	if !c.Accepts(cookie, &Header{Sender: 7}, here) {
		t.Error("one thread refuses another's cookie")
	}
	if c.Accepts(cookie, &Header{Sender: 8}, here) || c.Accepts(cookie, &Header{Sender: 7}, there) || c.Accepts(cookie+1, &Header{Sender: 7}, here) ||
		NewCookieSecret().Cookies(replicaOpener()).Accepts(cookie, &Header{Sender: 7}, here) {
		t.Error("a cookie holds for another client, address, era or run")
	}
}

func TestNoCrowdMakesAReplayCount(t *testing.T) {
	here, secret, o := netip.MustParseAddrPort("127.0.0.1:1"), NewCookieSecret(), replicaOpener()
	cookies, otherThread := secret.Cookies(o), secret.Cookies(replicaOpener())
	counts := func(datagram []byte) bool {
		h, body, err := o.Open(datagram)
		return err == nil && cookies.Accepts(le.Uint64(body), &h, here)
	}
	request := func(s *Sealer, cookie uint64) []byte {
		return seal(s, Header{Kind: KindRead, To: 1}, string(AppendCookie(nil, cookie)))
	}
	steady := NewSealer(testCluster, clientKey, FromClient)
	first := cookies.For(steady.Sender(), here)
	for _, clients := range []int{0, senderGeneration, 3 * senderGeneration, markGeneration, 2 * (markGeneration + senderGeneration)} {
		s := NewSealer(testCluster, clientKey, FromClient)
		recorded := request(s, cookies.For(s.Sender(), here))
		if !counts(recorded) {
			t.Fatal("the original does not count")
		}
		for left := clients; left > 0; left -= markGeneration / 2 {
			if crowd(t, o, min(left, markGeneration/2)); !counts(request(steady, first)) {
				t.Fatal("a client that keeps sending lost its cookie")
			}
		}
		if counts(recorded) {
			t.Errorf("a replay counts after %d other clients", clients)
		}
		if !counts(request(s, otherThread.For(s.Sender(), here))) {
			t.Errorf("a new cookie does not count after %d other clients", clients)
		}
	}
}

func TestNoKeyAndNonceRepeat(t *testing.T) {
	type use struct {
		sender uint64 // from which the key is derived
		nonce  [12]byte
	}
	used, senders := map[use]bool{}, map[uint64]bool{}
	const restarts, datagrams = 20, 300
	for range restarts {
		s := NewSealer(testCluster, clientKey, FromClient)
		for range datagrams {
			datagram := seal(s, Header{Kind: KindHello, To: 1}, "")
			u := use{sender: le.Uint64(datagram[senderAt:])}
			setNonce(&u.nonce, datagram)
			used[u], senders[u.sender] = true, true
		}
	}
	if len(senders) != restarts || len(used) != restarts*datagrams {
		t.Errorf("%d keys and %d nonces", len(senders), len(used))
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
