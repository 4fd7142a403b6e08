package certificate

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log/slog"
	"math/big"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// issue writes a certificate and its key into one file.
func issue(t *testing.T, path string, serial int64, from, to time.Time) {
	public, private, err := ed25519.GenerateKey(nil)
	template := &x509.Certificate{SerialNumber: big.NewInt(serial), NotBefore: from, NotAfter: to}
	cert, certErr := x509.CreateCertificate(nil, template, template, public, private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	if err := errors.Join(err, certErr, keyErr, os.WriteFile(path, text, 0o600)); err != nil {
		t.Fatal(err)
	}
}

func TestOnlyABetterCertificateTakesOver(t *testing.T) {
	path, start := filepath.Join(t.TempDir(), "pair.pem"), time.Now()
	hour := func(n int) time.Time { return start.Add(time.Duration(n) * time.Hour) }
	var log strings.Builder
	issue(t, path, 1, hour(-2), hour(-1))
	f, err := Open(path, path, slog.New(slog.NewTextHandler(&log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	want := func(now time.Time, serial int64, once string) {
		t.Helper()
		if got := f.at(now).Leaf.SerialNumber.Int64(); got != serial || strings.Count(log.String(), once) != 1 {
			t.Fatalf("serving certificate %d, want %d and one %q in:\n%s", got, serial, once, &log)
		}
	}
	want(hour(1), 1, "expired on")
	issue(t, path, 2, hour(0), hour(10))
	want(hour(1), 1, "expired on") // too soon to look again
	want(hour(2), 2, "new certificate")
	issue(t, path, 3, hour(5), hour(20))
	want(hour(3), 2, "not valid until")
	want(hour(4), 2, "not valid until")
	want(hour(6), 3, "not valid until")
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	want(hour(7), 3, "no such file")
}
