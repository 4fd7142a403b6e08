package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net/url"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/keyring"
)

// Role is what a certificate entitles its holder to.
type Role string

// The roles.
const (
	RoleClient   Role = "client"
	RoleReadOnly Role = "read-only"
	RoleReplica  Role = "replica"
	RoleAdmin    Role = "admin"
)

// Identity is what a certificate says of its holder.
type Identity struct {
	Role Role
	// Replica is the holder's id, for RoleReplica.
	Replica uint16
}

func (id Identity) String() string {
	if id.Role == RoleReplica {
		return fmt.Sprintf("replica %d", id.Replica)
	}
	return string(id.Role)
}

// IdentityOf reads a certificate that has been verified against the cluster's authority.
func IdentityOf(cert *x509.Certificate) Identity {
	if len(cert.Subject.OrganizationalUnit) != 1 {
		return Identity{}
	}
	id, _ := ParseID(cert.Subject.SerialNumber) // only replicas have one
	return Identity{Role: Role(cert.Subject.OrganizationalUnit[0]), Replica: id}
}

// serverName stands in for an address, so that a replica can move.
func serverName(replica uint16) string { return fmt.Sprintf("replica-%d.eyewall.invalid", replica) }

// Credentials are one party's certificate, and whom it trusts. Copies follow each other's changes.
type Credentials struct {
	// A pointer, so that printing a struct around it shows no key.
	cert      *atomic.Pointer[tls.Certificate]
	ring      *atomic.Pointer[keyring.Signed]
	roots     *x509.CertPool
	authority ed25519.PublicKey
}

// Identity returns who the party is.
func (c Credentials) Identity() Identity {
	if c.cert == nil {
		return Identity{}
	}
	return IdentityOf(c.cert.Load().Leaf)
}

// Holder returns the key in the party's certificate.
func (c Credentials) Holder() ed25519.PublicKey { return holderOf(c.cert.Load().Leaf) }

// Authority returns the key that has signed every certificate.
func (c Credentials) Authority() ed25519.PublicKey { return c.authority }

// Keyring returns the keyring that others' certificates are held to, or nil.
func (c Credentials) Keyring() *keyring.Signed { return c.ring.Load() }

// SetKeyring replaces that keyring.
func (c Credentials) SetKeyring(ring *keyring.Signed) { c.ring.Store(ring) }

// Under returns Credentials with the same certificate, but a keyring of their own, which may be nil.
func (c Credentials) Under(ring *keyring.Signed) Credentials {
	c.ring = new(atomic.Pointer[keyring.Signed])
	c.ring.Store(ring)
	return c
}

// Accepts checks a certificate of the cluster's authority against the keyring.
func (c Credentials) Accepts(cert *x509.Certificate) error {
	ring, id, holder := c.Keyring(), IdentityOf(cert), holderOf(cert)
	switch {
	case ring == nil,
		id.Role == RoleClient && keyring.Holds(ring.Clients, holder),
		id.Role == RoleReadOnly && keyring.Holds(ring.ReadOnly, holder),
		id.Role == RoleAdmin && ring.AcceptsAdmin(holder),
		id.Role == RoleReplica && ring.AcceptsReplica(id.Replica, voucherIn(cert)):
		return nil
	}
	return fmt.Errorf("this key of %s has been retired, or is not in version %d of the keyring", id, ring.Version)
}

func holderOf(cert *x509.Certificate) ed25519.PublicKey {
	key, _ := cert.PublicKey.(ed25519.PublicKey) // another kind matches no holder
	return key
}

// voucherScheme starts the URI in a replica's certificate that holds its admin's signature, in hex.
const voucherScheme = "eyewall-voucher"

func voucherIn(cert *x509.Certificate) keyring.Voucher {
	v := keyring.Voucher{Key: holderOf(cert)}
	if len(cert.URIs) > 0 && cert.URIs[0].Scheme == voucherScheme {
		v.Signature, _ = hex.DecodeString(cert.URIs[0].Opaque) // a bad one does not verify
	}
	return v
}

// String keeps keys out of logs and errors.
func (Credentials) String() string { return "[credentials]" }

// LogValue keeps keys out of logs.
func (c Credentials) LogValue() slog.Value { return slog.StringValue(c.String()) }

// Server returns the TLS settings of a control port. Each request must also pass Accepts, since a
// connection can outlast its key.
func (c Credentials) Server() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.cert.Load(), nil },
		ClientAuth:     tls.RequireAndVerifyClientCert,
		ClientCAs:      c.roots,
	}
}

// Client returns TLS settings that accept only the given replica of this cluster.
func (c Credentials) Client(replica uint16) *tls.Config {
	return &tls.Config{
		MinVersion:           tls.VersionTLS13,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return c.cert.Load(), nil },
		VerifyConnection:     func(s tls.ConnectionState) error { return c.Accepts(s.PeerCertificates[0]) },
		RootCAs:              c.roots,
		ServerName:           serverName(replica),
	}
}

// authority signs a cluster's certificates. Only admin.key holds its key.
type authority struct {
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

// Certificates do not expire: the datagram keys beside them do not either, and a
// wrong clock must not take a cluster down. The end date is RFC 5280's for "never".
func certificateTemplate(cluster uint64, name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: name, Organization: []string{"Eyewall cluster " + FormatID(cluster)}},
		NotBefore:             time.Unix(0, 0),
		NotAfter:              time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
}

// sign makes a key and its certificate. The zero authority signs itself. If admin is set, it vouches for the key.
func (a authority) sign(template *x509.Certificate, admin ed25519.PrivateKey) (*x509.Certificate, ed25519.PrivateKey, error) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	if admin != nil {
		template.URIs = []*url.URL{{Scheme: voucherScheme, Opaque: hex.EncodeToString(keyring.VouchForReplica(admin, public).Signature)}}
	}
	if a.cert == nil {
		a = authority{cert: template, key: private}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.cert, public, a.key)
	if err != nil {
		return nil, nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return cert, private, err
}

func newAuthority(cluster uint64) (authority, error) {
	template := certificateTemplate(cluster, "authority")
	template.IsCA, template.MaxPathLenZero, template.KeyUsage = true, true, x509.KeyUsageCertSign
	cert, key, err := authority{}.sign(template, nil)
	return authority{cert: cert, key: key}, err
}

func (a authority) issue(cluster uint64, id Identity, admin ed25519.PrivateKey) (*x509.Certificate, ed25519.PrivateKey, error) {
	template := certificateTemplate(cluster, id.String())
	template.Subject.OrganizationalUnit = []string{string(id.Role)}
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if id.Role == RoleReplica {
		template.Subject.SerialNumber = strconv.Itoa(int(id.Replica))
		template.DNSNames = []string{serverName(id.Replica)}
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
		return a.sign(template, admin)
	}
	return a.sign(template, nil)
}
