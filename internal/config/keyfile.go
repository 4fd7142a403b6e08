package config

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/core/keyring"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

// A key file is PEM, so that it survives being pasted. Its blocks:
//
//	EYEWALL KEYS   version u8 | cluster u64 | client key 32 | replica key 32 |
//	               authority's Ed25519 seed 32 | CRC32C u32
//	CERTIFICATE    the holder's
//	CERTIFICATE    the authority's
//	PRIVATE KEY    the holder's, PKCS #8
//
// A secret that the holder's role is not given is zeros.
type keyFile struct {
	cluster         uint64
	client, replica wire.Key
	cert            *x509.Certificate
	key             ed25519.PrivateKey
	authority       authority
	// ring is from the KeyringFile beside it, if any.
	ring *keyring.Signed
}

const (
	keysBlock = "EYEWALL KEYS"
	keysSize  = 1 + 8 + 3*32 + 4
)

var errBadKeyFile = errors.New("not an Eyewall key file, or damaged; copy it again from where init wrote it")

func (k *keyFile) credentials() Credentials {
	roots := x509.NewCertPool()
	roots.AddCert(k.authority.cert)
	c := Credentials{cert: new(atomic.Pointer[tls.Certificate]), roots: roots, authority: holderOf(k.authority.cert)}
	c.cert.Store(k.certificate())
	// An admin's keyring is not kept up to date, so it may not know the replicas' certificates.
	if IdentityOf(k.cert).Role != RoleReplica {
		return c.Under(nil)
	}
	return c.Under(k.ring)
}

func (k *keyFile) certificate() *tls.Certificate {
	return &tls.Certificate{Certificate: [][]byte{k.cert.Raw}, PrivateKey: k.key, Leaf: k.cert}
}

func (k *keyFile) encode() ([]byte, error) {
	seed := make([]byte, ed25519.SeedSize)
	if k.authority.key != nil {
		seed = k.authority.key.Seed()
	}
	keys := binary.LittleEndian.AppendUint64([]byte{formatVersion}, k.cluster)
	keys = append(append(append(keys, k.client[:]...), k.replica[:]...), seed...)
	keys = binary.LittleEndian.AppendUint32(keys, host.Checksum(0, keys))
	private, err := x509.MarshalPKCS8PrivateKey(k.key)
	if err != nil {
		return nil, err
	}
	text := fmt.Appendf(nil, "Secret: the keys of %s in Eyewall cluster %s.\n", IdentityOf(k.cert), FormatID(k.cluster))
	for _, block := range []*pem.Block{
		{Type: keysBlock, Bytes: keys},
		{Type: "CERTIFICATE", Bytes: k.cert.Raw},
		{Type: "CERTIFICATE", Bytes: k.authority.cert.Raw},
		{Type: "PRIVATE KEY", Bytes: private},
	} {
		text = append(text, pem.EncodeToMemory(block)...)
	}
	return text, nil
}

// parseKeyFile never passes on a library's error, which might quote a secret.
func parseKeyFile(text []byte) (k keyFile, err error) {
	var blocks [4][]byte
	for i := range blocks {
		var block *pem.Block
		if block, text = pem.Decode(text); block == nil || len(block.Bytes) == 0 || (i == 0) != (block.Type == keysBlock) {
			return keyFile{}, errBadKeyFile
		}
		if i == 0 && block.Bytes[0] > formatVersion {
			return keyFile{}, host.ErrNewerFormat
		}
		blocks[i] = block.Bytes
	}
	keys := blocks[0]
	if len(keys) != keysSize || host.Checksum(0, keys[:keysSize-4]) != binary.LittleEndian.Uint32(keys[keysSize-4:]) {
		return keyFile{}, errBadKeyFile
	}
	k = keyFile{cluster: binary.LittleEndian.Uint64(keys[1:]), client: wire.Key(keys[9:]), replica: wire.Key(keys[41:])}
	if seed := keys[73:105]; !bytes.Equal(seed, make([]byte, len(seed))) {
		k.authority.key = ed25519.NewKeyFromSeed(seed)
	}
	if k.cert, err = x509.ParseCertificate(blocks[1]); err != nil {
		return keyFile{}, errBadKeyFile
	}
	if k.authority.cert, err = x509.ParseCertificate(blocks[2]); err != nil || k.cert.CheckSignatureFrom(k.authority.cert) != nil {
		return keyFile{}, errBadKeyFile
	}
	private, err := x509.ParsePKCS8PrivateKey(blocks[3])
	key, ok := private.(ed25519.PrivateKey)
	if err != nil || !ok || !ed25519.PublicKey(key[ed25519.SeedSize:]).Equal(k.cert.PublicKey) {
		return keyFile{}, errBadKeyFile
	}
	k.key = key
	return k, nil
}

// ReadSecret returns the text of a file that other users must be unable to read.
func ReadSecret(f *os.File, limit int) ([]byte, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	// A group may read, so that several accounts on a host can share a key.
	if mode := info.Mode().Perm(); mode&0o027 != 0 {
		return nil, &textfile.Error{Name: f.Name(), Err: fmt.Errorf("other users can read or change this secret (mode %04o); run chmod 600 on it", mode)}
	}
	return textfile.ReadAll(f.Name(), f, limit)
}

func readKeyFile(path string, cluster uint64, want Identity) (keyFile, error) {
	f, err := os.Open(path)
	if err != nil {
		return keyFile{}, fmt.Errorf("reading the key of %s: %w", want, err)
	}
	defer f.Close()
	text, err := ReadSecret(f, maxFileSize)
	if err == nil {
		text, err = textfile.PEM(path, text)
	}
	if err != nil {
		return keyFile{}, err
	}
	k, err := parseKeyFile(text)
	switch {
	case err != nil:
	case k.cluster != cluster:
		err = fmt.Errorf("%w: it is a key of cluster %s, but the configuration beside it is of cluster %s", host.ErrForeign, FormatID(k.cluster), FormatID(cluster))
	case IdentityOf(k.cert) != want && (want.Role != RoleClient || IdentityOf(k.cert).Role != RoleReadOnly):
		err = fmt.Errorf("%w: it is the key of %s, not of %s", host.ErrForeign, IdentityOf(k.cert), want)
	default:
		return k, nil
	}
	return keyFile{}, &textfile.Error{Name: path, Err: err}
}
