package config

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"log/slog"
	"strconv"
	"time"
)

// Role is what a certificate entitles its holder to.
type Role string

// The roles.
const (
	RoleClient  Role = "client"
	RoleReplica Role = "replica"
	RoleAdmin   Role = "admin"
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

// Credentials are one party's certificate and the authority that it trusts.
type Credentials struct {
	// A pointer, so that printing a struct around it shows no key.
	cert  *tls.Certificate
	roots *x509.CertPool
}

// String keeps keys out of logs and errors.
func (Credentials) String() string { return "[credentials]" }

// LogValue keeps keys out of logs.
func (c Credentials) LogValue() slog.Value { return slog.StringValue(c.String()) }

// Server returns the TLS settings of a control port.
func (c Credentials) Server() *tls.Config {
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{*c.cert},
		ClientAuth:   tls.RequireAndVerifyClientCert,
		ClientCAs:    c.roots,
	}
}

// Client returns TLS settings that accept only the given replica of this cluster.
func (c Credentials) Client(replica uint16) *tls.Config {
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{*c.cert},
		RootCAs:      c.roots,
		ServerName:   serverName(replica),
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

// sign makes a key and its certificate. The zero authority signs itself.
func (a authority) sign(template *x509.Certificate) (*x509.Certificate, ed25519.PrivateKey, error) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, nil, err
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
	cert, key, err := authority{}.sign(template)
	return authority{cert: cert, key: key}, err
}

func (a authority) issue(cluster uint64, id Identity) (*x509.Certificate, ed25519.PrivateKey, error) {
	template := certificateTemplate(cluster, id.String())
	template.Subject.OrganizationalUnit = []string{string(id.Role)}
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if id.Role == RoleReplica {
		template.Subject.SerialNumber = strconv.Itoa(int(id.Replica))
		template.DNSNames = []string{serverName(id.Replica)}
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	return a.sign(template)
}
