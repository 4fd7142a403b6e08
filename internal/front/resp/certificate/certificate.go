// Package certificate keeps the Redis port's certificate in step with its two files.
//
// It has no goroutine: a handshake reads the files again, if a second has passed, and the
// others do not wait for it. A pair that cannot be used never replaces one that can, because
// a renewal writes the two files one after the other.
package certificate

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

const (
	recheckEvery = time.Second
	maxFileSize  = 1 << 20
)

// Files is a certificate chain and its private key, both in PEM.
type Files struct {
	certPath, keyPath string
	log               *slog.Logger
	current           atomic.Pointer[tls.Certificate]

	mu      sync.Mutex
	checked time.Time
	// warned is the last trouble that was logged, so that it is logged once.
	warned string
}

// Open reads the files. A certificate that has expired is only a warning: it must not keep a
// replica from voting.
func Open(certPath, keyPath string, log *slog.Logger) (*Files, error) {
	f := &Files{certPath: certPath, keyPath: keyPath, log: log, checked: time.Now()}
	pair, err := f.read()
	if err != nil {
		return nil, err
	}
	f.current.Store(pair)
	f.warn(f.checkDates(pair, f.checked))
	return f, nil
}

// Get is a tls.Config's GetCertificate.
func (f *Files) Get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return f.at(time.Now()), nil
}

func (f *Files) at(now time.Time) *tls.Certificate {
	if f.mu.TryLock() {
		defer f.mu.Unlock()
		if now.Sub(f.checked) >= recheckEvery {
			f.checked = now
			f.warn(f.renew(now))
		}
	}
	return f.current.Load()
}

func (f *Files) renew(now time.Time) error {
	old := f.current.Load()
	pair, err := f.read()
	if err == nil {
		if err = f.checkDates(pair, now); err == nil || f.checkDates(old, now) != nil {
			if f.current.Store(pair); !pair.Leaf.Equal(old.Leaf) {
				f.log.Info("the Redis port has a new certificate", "expires", pair.Leaf.NotAfter)
			}
			return err
		}
	}
	return fmt.Errorf("%w; keeping the one that expires on %s", err, old.Leaf.NotAfter.Format(time.RFC3339))
}

func (f *Files) warn(err error) {
	if err == nil {
		f.warned = ""
	} else if err.Error() != f.warned {
		f.warned = err.Error()
		f.log.Warn("the Redis port's certificate needs attention", "error", err)
	}
}

func (f *Files) checkDates(pair *tls.Certificate, now time.Time) error {
	switch leaf := pair.Leaf; {
	case now.After(leaf.NotAfter):
		return fmt.Errorf("%s expired on %s", f.certPath, leaf.NotAfter.Format(time.RFC3339))
	case now.Before(leaf.NotBefore):
		return fmt.Errorf("%s is not valid until %s", f.certPath, leaf.NotBefore.Format(time.RFC3339))
	}
	return nil
}

func (f *Files) read() (*tls.Certificate, error) {
	chain, err := readPEM(f.certPath, "CERTIFICATE", func(file *os.File, limit int) ([]byte, error) {
		return textfile.ReadAll(file.Name(), file, limit)
	})
	if err != nil {
		return nil, err
	}
	key, err := readPEM(f.keyPath, "PRIVATE KEY", config.ReadSecret)
	if err != nil {
		return nil, err
	}
	if bytes.Contains(key, []byte("ENCRYPTED PRIVATE KEY-")) || bytes.Contains(key, []byte("Proc-Type: 4,ENCRYPTED")) {
		return nil, fmt.Errorf(`%s is locked with a passphrase; "openssl pkey" writes a copy without one`, f.keyPath)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err == nil && pair.Leaf == nil { // GODEBUG can turn it off
		pair.Leaf, err = x509.ParseCertificate(pair.Certificate[0])
	}
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", f.certPath, f.keyPath, err)
	}
	return &pair, nil
}

// readPEM returns the text of a file that must hold a block of some kind.
func readPEM(path, kind string, read func(*os.File, int) ([]byte, error)) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	// DER starts with a sequence and, at these sizes, a long length. Neither is a start of text.
	var head [2]byte
	if _, err := file.ReadAt(head[:], 0); err == nil && head[0] == 0x30 && head[1] > 0x80 {
		return nil, fmt.Errorf("%s is in DER or PKCS #12, but must be in PEM; openssl converts it", path)
	}
	text, err := read(file, maxFileSize)
	if err == nil {
		text, err = textfile.PEM(path, text)
	}
	if err == nil && !bytes.Contains(text, []byte(kind+"-----")) {
		err = fmt.Errorf("%s holds no %s in PEM", path, kind)
	}
	return text, err
}
