package cli

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/front/resp"
	"github.com/eyewall-io/eyewall/internal/front/resp/certificate"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/monitor"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

const (
	passwordVariable = "EYEWALL_RESP_PASSWORD"
	maxPassword      = 1024
)

// ports are a replica's or a cache's optional TCP ports, for Redis clients and for HTTP.
type ports struct {
	respAddr, httpAddr, passwordFile string
	certFile, keyFile                string
	respTimeout                      time.Duration

	password   string
	tls        *tls.Config
	resp, http net.Listener
	// closers are closed last to first.
	closers []io.Closer
}

func newPorts(cmd *cobra.Command) *ports {
	p, flags := new(ports), cmd.Flags()
	flags.StringVar(&p.respAddr, "resp", "", "serve the Redis protocol at this `address`; a bare port is on loopback")
	flags.StringVar(&p.passwordFile, "resp-password-file", "", "a `file` with the Redis password (default $"+passwordVariable+"); required off loopback")
	flags.StringVar(&p.certFile, "resp-tls-cert", "", "a PEM `file` with the Redis port's certificate chain; the port then takes only TLS")
	flags.StringVar(&p.keyFile, "resp-tls-key", "", "a PEM `file` with that certificate's private key; both files are read again when they change")
	flags.DurationVar(&p.respTimeout, "resp-timeout", defaultTimeout, "how long a Redis command waits for the cluster")
	flags.StringVar(&p.httpAddr, "http", "", "serve metrics, probes and a status page at this `address`; a bare port is on loopback")
	return p
}

// listen checks the flags and binds the ports, so that a mistake shows before the replica joins its cluster.
func (p *ports) listen(log *slog.Logger) (err error) {
	switch {
	case p.respTimeout <= 0:
		return usagef("--resp-timeout is %v, but must be above zero", p.respTimeout)
	case p.respAddr == "" && p.passwordFile != "":
		return usagef("--resp-password-file needs --resp")
	case (p.certFile == "") != (p.keyFile == ""):
		return usagef("--resp-tls-cert and --resp-tls-key go together; they may name the same file")
	case p.respAddr == "" && p.certFile != "":
		return usagef("--resp-tls-cert needs --resp")
	case p.respAddr != "":
		if err := p.loadCertificate(log); err != nil {
			return err
		}
		if p.password, err = readPassword(p.passwordFile); err != nil {
			return withExit(exitUsage, err)
		}
		if p.password != strings.TrimSpace(p.password) {
			log.Warn("the Redis password begins or ends with a space, which clients must send too")
		}
		if p.resp, err = p.bind("--resp", p.respAddr, p.password == ""); err != nil {
			return err
		}
	}
	if p.httpAddr != "" {
		p.http, err = p.bind("--http", p.httpAddr, false)
	}
	return err
}

func (p *ports) loadCertificate(log *slog.Logger) error {
	if p.certFile == "" {
		return nil
	}
	files, err := certificate.Open(p.certFile, p.keyFile, log)
	if err != nil {
		return usagef("the Redis port's certificate: %w", err)
	}
	p.tls = &tls.Config{GetCertificate: files.Get, MinVersion: tls.VersionTLS12}
	return nil
}

func (p *ports) bind(flag, text string, needsPassword bool) (net.Listener, error) {
	full := text
	if port := strings.TrimPrefix(text, ":"); !strings.Contains(port, ":") {
		full = "127.0.0.1:" + port
	}
	addr, err := net.ResolveTCPAddr("tcp", full)
	if err != nil || strings.HasSuffix(full, ":") {
		return nil, usagef("%s is %q, but must be PORT or HOST:PORT", flag, text)
	}
	if needsPassword && !addr.IP.IsLoopback() {
		return nil, usagef("%s %s is not on loopback, so it needs a password: pass --resp-password-file, or set $%s", flag, text, passwordVariable)
	}
	network := "tcp"
	if addr.IP.To4() != nil {
		network = "tcp4" // or 0.0.0.0 would open IPv6 too
	}
	l, err := net.ListenTCP(network, addr)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", flag, err)
	}
	p.closers = append(p.closers, l)
	return l, nil
}

// blankLines matches what surrounds the one line of a password's file.
var blankLines = regexp.MustCompile(`^\s*\n|\n\s*$`)

// readPassword never puts the password in an error.
func readPassword(path string) (string, error) {
	password, source := os.Getenv(passwordVariable), "$"+passwordVariable
	if path != "" {
		f, err := os.Open(path)
		if err != nil {
			return "", fmt.Errorf("--resp-password-file: %w", err)
		}
		defer f.Close()
		text, err := config.ReadSecret(f, 64*maxPassword)
		if err != nil {
			return "", fmt.Errorf("--resp-password-file: %w", err)
		}
		password, source = blankLines.ReplaceAllString(string(text), ""), path
		if password == "" {
			return "", fmt.Errorf("%s is empty, but must hold the password", path)
		}
	}
	if len(password) > maxPassword || strings.ContainsAny(password, "\r\n\x00") {
		return "", fmt.Errorf("%s must hold only the password: one line of text, of at most %d bytes", source, maxPassword)
	}
	return password, nil
}

// serve starts to answer on the ports.
func (p *ports) serve(r *replica.Host, log *slog.Logger) error {
	web := monitor.Config{Status: r.Status, Host: r.Holdings, Ring: r.Ring, Cluster: config.FormatID(r.Cluster().ID), Version: versionName(), Logger: log}
	if p.resp != nil {
		local, err := client.Open(inhouse.With(context.Background(), inhouse.Options{Cluster: new(r.Cluster()), Shortcut: r.Shortcut(), GroupCommit: true}), client.Config{})
		if err != nil {
			return err
		}
		web.RedisConnections = p.serveRedis(local, log).Connections
	}
	if p.http != nil {
		op := (&target{cluster: r.Cluster(), timeout: defaultTimeout}).operator()
		web.Survey = func(ctx context.Context) ([]byte, error) {
			if known := r.Cluster().Members; known.Version >= op.members.Version {
				op.members = known
			}
			if r.Status().MapVersion != 0 {
				op.mapHolder = new(r.Self())
			}
			summary, _ := op.status(ctx) // one that shows every replica as down says as much as the error
			return json.Marshal(summary)
		}
		p.closers = append(p.closers, monitor.Serve(p.http, web))
		log.Info("serving HTTP", "address", p.http.Addr())
	}
	return nil
}

// serveRedis takes the client over.
func (p *ports) serveRedis(c *client.Client, log *slog.Logger) *resp.Server {
	server := resp.Serve(p.resp, resp.Config{
		Client: c, Password: p.password, TLS: p.tls, Timeout: p.respTimeout, Version: versionName(), Logger: log,
	})
	p.closers = append(p.closers, c, server)
	log.Info("serving the Redis protocol", "address", p.resp.Addr(), "authenticated", p.password != "", "tls", p.tls != nil)
	return server
}

func (p *ports) close() (err error) {
	for i := len(p.closers) - 1; i >= 0; i-- {
		if failure := p.closers[i].Close(); !errors.Is(failure, net.ErrClosed) {
			err = errors.Join(err, failure)
		}
	}
	p.closers = nil
	return err
}
