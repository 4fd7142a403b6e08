package keyring

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"slices"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// Why a keyring is refused, beside host.ErrNewerFormat and host.ErrForeign.
var (
	ErrDamaged   = errors.New("not an Eyewall keyring, or damaged")
	ErrUntrusted = errors.New("the keyring is not signed by an admin key that this cluster accepts")
)

// Each kind of signature covers its own prefix, so that none can pass for another.
const (
	asAdmin   = "eyewall admin\x00"
	asReplica = "eyewall replica\x00"
	asKeyring = "eyewall keyring\x00"
)

// Voucher is one key's word for another.
type Voucher struct {
	Key       ed25519.PublicKey `json:"key"`
	Signature []byte            `json:"signature"`
}

// VouchForAdmin makes an admin. The authority vouches for the first, and an admin for each later one.
func VouchForAdmin(by ed25519.PrivateKey, key ed25519.PublicKey) Voucher {
	return vouch(asAdmin, by, key)
}

// VouchForReplica lets a replica in that no keyring lists yet.
func VouchForReplica(admin ed25519.PrivateKey, key ed25519.PublicKey) Voucher {
	return vouch(asReplica, admin, key)
}

func vouch(as string, by ed25519.PrivateKey, key ed25519.PublicKey) Voucher {
	return Voucher{key, ed25519.Sign(by, append([]byte(as), key...))}
}

func (v Voucher) valid(as string, trusted []ed25519.PublicKey) bool {
	// The newest is the likeliest signer.
	for _, by := range slices.Backward(trusted) {
		if len(by) == ed25519.PublicKeySize && ed25519.Verify(by, append([]byte(as), v.Key...), v.Signature) {
			return true
		}
	}
	return false
}

// Signed is a Keyring that never changes, with its encoding:
//
//	version u8 | the admin's Ed25519 key 32 | its signature of the rest 64 | the Keyring as JSON
type Signed struct {
	Keyring
	encoded []byte
}

const (
	formatVersion = 1
	signatureAt   = 1 + ed25519.PublicKeySize
	bodyAt        = signatureAt + ed25519.SignatureSize
)

// Sign returns k under an admin's signature.
func (k *Keyring) Sign(admin ed25519.PrivateKey) (*Signed, error) {
	if err := k.check(); err != nil {
		return nil, err
	}
	body, err := json.Marshal(k)
	if err != nil {
		return nil, err
	}
	signature := ed25519.Sign(admin, append([]byte(asKeyring), body...))
	return Parse(slices.Concat([]byte{formatVersion}, admin[ed25519.SeedSize:], signature, body), k.Cluster)
}

// Parse decodes a cluster's keyring, and checks that it is whole. Verify says whether to trust it.
func Parse(p []byte, cluster uint64) (*Signed, error) {
	s := &Signed{encoded: bytes.Clone(p)}
	switch {
	case len(p) > 0 && p[0] > formatVersion:
		return nil, host.ErrNewerFormat
	case len(p) < bodyAt || p[0] != formatVersion,
		!ed25519.Verify(s.signer(), append([]byte(asKeyring), p[bodyAt:]...), p[signatureAt:bodyAt]),
		json.Unmarshal(p[bodyAt:], &s.Keyring) != nil, // its error might quote a secret
		s.check() != nil:
		return nil, ErrDamaged
	case s.Cluster != cluster:
		return nil, host.ErrForeign
	}
	return s, nil
}

func (s *Signed) signer() ed25519.PublicKey { return s.encoded[1:signatureAt] }

// Bytes returns the encoding, which holds secrets. For no keyring it is nil.
func (s *Signed) Bytes() []byte {
	if s == nil {
		return nil
	}
	return s.encoded
}

// String keeps keys out of logs and errors.
func (*Signed) String() string { return "[keyring]" }

// Number returns the version, or 0 for no keyring.
func (s *Signed) Number() uint64 {
	if s == nil {
		return 0
	}
	return s.Version
}

// Newer reports whether s replaces old. Either may be nil. Any two are in some order, so replicas
// that hand them on end up with the same one.
func (s *Signed) Newer(old *Signed) bool {
	if s.Number() != old.Number() {
		return s.Number() > old.Number()
	}
	return bytes.Compare(s.Bytes(), old.Bytes()) > 0
}

// Verify checks that the signer is an admin of the known keyring, or a successor of one. Without a
// known keyring, the line starts at the authority.
func (s *Signed) Verify(known *Signed, authority ed25519.PublicKey) error {
	trusted := []ed25519.PublicKey{authority}
	if known != nil {
		trusted = known.admins()
	}
	for _, v := range s.Admins {
		if !among(trusted, v.Key) && v.valid(asAdmin, trusted) {
			trusted = append(trusted, v.Key)
		}
	}
	if !among(trusted, s.signer()) || !s.AcceptsAdmin(s.signer()) {
		return ErrUntrusted
	}
	return nil
}
