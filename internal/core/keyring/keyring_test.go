package keyring

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

const cluster = 7

func key(n byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{n}, ed25519.SeedSize))
}

func public(k ed25519.PrivateKey) ed25519.PublicKey { return ed25519.PublicKey(k[ed25519.SeedSize:]) }

var authority, first, second, third, stranger = key(0), key(1), key(2), key(3), key(4)

// line returns a keyring in which each admin has vouched for the next, and only the last is not retired.
func line(admins ...ed25519.PrivateKey) *Keyring {
	k := &Keyring{Cluster: cluster, Version: 1, FirstAdmin: len(admins) - 1, Clients: []Client{{}}, ReplicaSecrets: []wire.Key{{1}}}
	by := authority
	for _, admin := range admins {
		k.Admins, by = append(k.Admins, VouchForAdmin(by, public(admin))), admin
	}
	return k
}

func sign(t *testing.T, k *Keyring, admin ed25519.PrivateKey) *Signed {
	t.Helper()
	s, err := k.Sign(admin)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestOnlyAnAdminOrASuccessorIsTrusted(t *testing.T) {
	known := sign(t, line(first, second), second)
	unvouched := line(first, second)
	unvouched.Admins = append(unvouched.Admins, VouchForReplica(second, public(stranger)))
	for name, c := range map[string]struct {
		next, known *Signed
		want        error
	}{
		"the first keyring":               {sign(t, line(first), first), nil, nil},
		"a line that was missed":          {sign(t, line(first, second, third), third), nil, nil},
		"a successor":                     {sign(t, line(first, second, third), third), known, nil},
		"a stranger":                      {sign(t, line(first), stranger), nil, ErrUntrusted},
		"a retired admin":                 {sign(t, line(first), first), known, ErrUntrusted},
		"a retired admin's successor":     {sign(t, line(first, stranger), stranger), known, ErrUntrusted},
		"a new line from the authority":   {sign(t, line(stranger), stranger), known, ErrUntrusted},
		"a replica with a voucher":        {sign(t, unvouched, stranger), known, ErrUntrusted},
		"an admin whom the keyring drops": {sign(t, line(first, second), first), nil, ErrUntrusted},
	} {
		if err := c.next.Verify(c.known, public(authority)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestParseRefusesWhatIsNotWhole(t *testing.T) {
	good := sign(t, line(first), first).Bytes()
	for i := 1; i < len(good); i++ {
		bad := bytes.Clone(good)
		bad[i] ^= 1
		for _, p := range [][]byte{bad, good[:i]} {
			if _, err := Parse(p, cluster); !errors.Is(err, ErrDamaged) {
				t.Fatalf("at byte %d: %v", i, err)
			}
		}
	}
	if _, err := Parse([]byte{formatVersion + 1}, cluster); !errors.Is(err, host.ErrNewerFormat) {
		t.Errorf("a newer format: %v", err)
	}
	if _, err := Parse(good, cluster+1); !errors.Is(err, host.ErrForeign) {
		t.Errorf("another cluster's: %v", err)
	}
}

func TestWhichReplicasAreAccepted(t *testing.T) {
	k, shown, other := line(first, second), public(key(10)), public(key(11))
	k.SetMembers(wire.Members{Highest: 3, List: []wire.Member{{ID: 1}, {ID: 2}, {ID: 3}}}, map[uint16]ed25519.PublicKey{1: shown, 3: shown})
	k.SetMembers(wire.Members{Highest: 3, List: []wire.Member{{ID: 1}, {ID: 2}}}, nil)
	// An admin with an older membership does not bring replica 3 back.
	k.SetMembers(wire.Members{Highest: 3, List: []wire.Member{{ID: 1}, {ID: 2}, {ID: 3}}}, nil)
	for name, c := range map[string]struct {
		id      uint16
		voucher Voucher
		want    bool
	}{
		"the key that it showed":      {1, Voucher{Key: shown}, true},
		"another key":                 {1, VouchForReplica(second, other), false},
		"a member never seen":         {2, Voucher{Key: other}, true},
		"a removed member":            {3, VouchForReplica(second, shown), false},
		"a newcomer":                  {4, VouchForReplica(second, other), true},
		"a retired admin's newcomer":  {4, VouchForReplica(first, other), false},
		"a newcomer with no voucher ": {4, Voucher{Key: other}, false},
	} {
		if got := k.AcceptsReplica(c.id, c.voucher); got != c.want {
			t.Errorf("%s: accepted is %t", name, got)
		}
	}
}
