package redis_test

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// pair is a self-signed certificate for loopback, and its key.
type pair struct{ cert, key string }

func openssl(t *testing.T, args ...string) {
	rig.Spawn(t, exec.Command("openssl", args...)).Wait().Want(t, 0)
}

func newPair(t *testing.T) pair {
	dir := t.TempDir()
	p := pair{filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")}
	openssl(t, "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-subj", "/CN=eyewall",
		"-addext", "subjectAltName=IP:127.0.0.1", "-out", p.cert, "-keyout", p.key)
	return p
}

func (p pair) flags() []string { return []string{"--resp-tls-cert", p.cert, "--resp-tls-key", p.key} }

func (p pair) trusted(t *testing.T) *tls.Config {
	text, err := os.ReadFile(p.cert)
	check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	return &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}
}

func redisCLI(t *testing.T, address string, args ...string) rig.Result {
	return rig.Spawn(t, exec.Command("redis-cli", append([]string{"-p", port(address)}, args...)...)).Wait()
}

func logged(t *testing.T, c *rig.Cluster, text string) {
	t.Helper()
	rig.Eventually(t, "the log to say "+text, func() bool { return strings.Contains(c.Log(1), text) })
}

func TestTLS(t *testing.T) {
	t.Parallel()
	first, second := newPair(t), newPair(t)
	c := start(t, 1, first.flags()...)
	address := addr(c, 1)
	silent := dial(t, address)

	redisCLI(t, address, "get", "k").Want(t, 0, "ERR this port takes only TLS")
	logged(t, c, "takes only TLS")
	redisCLI(t, address, "--tls", "--cacert", first.cert, "set", "k", "v").Want(t, 0, "OK")
	redisCLI(t, address, "--tls", "--cacert", second.cert, "get", "k").Want(t, 1, "certificate verify failed")

	early, large := goRedis(t, redis.Options{Addr: address, TLSConfig: first.trusted(t), PoolSize: 1}), strings.Repeat("x", 4<<20)
	check(t, early.Set(t.Context(), "large", large, 0).Err())

	// Halfway through a renewal the files do not match, and the old pair goes on serving.
	old := first.trusted(t)
	check(t, os.Rename(second.cert, first.cert))
	rig.Eventually(t, "the mismatch to be logged", func() bool {
		conn, err := tls.Dial("tcp", address, old)
		check(t, err)
		check(t, conn.Close())
		return strings.Contains(c.Log(1), "private key does not match")
	})
	check(t, os.Rename(second.key, first.key))
	rig.Eventually(t, "the new certificate", func() bool {
		return redisCLI(t, address, "--tls", "--cacert", first.cert, "get", "k").Stdout == "v\n"
	})

	if rest := silent.rest(); rest != "" {
		t.Errorf("a client that never spoke was sent %q", rest)
	}
	// This connection has outlived its certificate, and the time for a handshake.
	if got, err := early.Get(t.Context(), "large").Result(); got != large {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
	dial(t, address)
	c.Stop(1)
}

func TestTLSKeepsThePassword(t *testing.T) {
	t.Parallel()
	p, password := newPair(t), filepath.Join(t.TempDir(), "password")
	check(t, os.WriteFile(password, []byte(" \nsesame \n\t\n"), 0o600))
	c := start(t, 1, append(p.flags(), "--resp-password-file", password)...)
	address := addr(c, 1)
	logged(t, c, "password begins or ends with a space")
	redisCLI(t, address, "--tls", "--cacert", p.cert, "set", "k", "v").Want(t, 0, "NOAUTH")
	redisCLI(t, address, "--tls", "--cacert", p.cert, "--pass", "sesame ", "set", "k", "v").Want(t, 0, "OK")
}

func TestTLSMistakesAreNamed(t *testing.T) {
	t.Parallel()
	c, p, other, dir := start(t, 1), newPair(t), newPair(t), t.TempDir()
	redisCLI(t, addr(c, 1), "--tls", "--cacert", p.cert, "ping").Want(t, 1)
	logged(t, c, "this port has no TLS")
	c.Stop(1)

	der, locked, public := filepath.Join(dir, "der"), filepath.Join(dir, "locked"), filepath.Join(dir, "public")
	openssl(t, "x509", "-in", p.cert, "-outform", "DER", "-out", der)
	openssl(t, "pkey", "-in", p.key, "-aes128", "-passout", "pass:sesame", "-out", locked)
	openssl(t, "pkey", "-in", p.key, "-out", public)
	check(t, os.Chmod(public, 0o644))
	serve := []string{"serve", "--dir", c.ReplicaDir(1)}
	for bad, want := range map[pair]string{
		{p.cert, ""}:             "go together",
		{"", p.key}:              "go together",
		{p.cert + "x", p.key}:    "cert.pemx: no such file",
		{p.key, p.cert}:          "key.pem holds no CERTIFICATE",
		{p.cert, other.key}:      "private key does not match",
		{der, p.key}:             "must be in PEM",
		{p.cert, locked}:         "passphrase",
		{p.cert, public}:         "chmod 600",
		{filepath.Dir(der), der}: "is a directory",
	} {
		c.Run(slices.Concat(serve, []string{"--resp", addr(c, 1)}, bad.flags())...).Want(t, 2, want)
	}
	c.Run(slices.Concat(serve, p.flags())...).Want(t, 2, "needs --resp")
}
