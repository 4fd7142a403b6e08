package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Client calls control ports and keeps its connections. It is safe for concurrent use.
type Client struct {
	creds config.Credentials

	mu         sync.Mutex
	transports map[uint16]*http.Transport
}

// NewClient returns a Client that calls with the role of creds.
func NewClient(creds config.Credentials) *Client {
	return &Client{creds: creds, transports: map[uint16]*http.Transport{}}
}

// Close drops the idle connections.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.transports {
		t.CloseIdleConnections()
	}
}

// transport is per host, because each must show its own certificate.
func (c *Client) transport(replica uint16) *http.Transport {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transports[replica] == nil {
		c.transports[replica] = &http.Transport{
			DialContext:         (&net.Dialer{Timeout: handshakeTimeout}).DialContext,
			TLSClientConfig:     c.creds.Client(replica),
			TLSHandshakeTimeout: handshakeTimeout,
			IdleConnTimeout:     idleTimeout / 2,
			MaxIdleConnsPerHost: 4,
			DisableCompression:  true,
		}
	}
	return c.transports[replica]
}

// Get calls a GET route of a replica. Only ctx bounds the wait.
func Get[Out any](ctx context.Context, c *Client, to wire.Member, path string) (Out, error) {
	return call[Out](ctx, c, to, http.MethodGet, path, nil)
}

// Post calls a POST route of a replica. Only ctx bounds the wait.
func Post[Out, In any](ctx context.Context, c *Client, to wire.Member, path string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return call[Out](ctx, c, to, http.MethodPost, path, body)
}

func call[Out any](ctx context.Context, c *Client, to wire.Member, method, path string, body []byte) (out Out, err error) {
	reply, err := c.open(ctx, to, method, path, body)
	if err != nil {
		return out, err
	}
	defer reply.Close()
	text, err := io.ReadAll(io.LimitReader(reply, maxBody+1))
	switch {
	case err != nil:
		return out, unreachable(to, err)
	case len(text) > maxBody:
		return out, fmt.Errorf("replica %d: the reply is larger than the limit of %d bytes", to.ID, maxBody)
	}
	if err := json.Unmarshal(text, &out); err != nil {
		return out, fmt.Errorf("replica %d: reading the reply: %w", to.ID, err)
	}
	return out, nil
}

// open sends a request, and returns the body of a successful reply.
func (c *Client) open(ctx context.Context, to wire.Member, method, path string, body []byte) (io.ReadCloser, error) {
	base := url.URL{Scheme: "https", Host: to.ControlAddress()}
	request, err := http.NewRequestWithContext(ctx, method, base.String()+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := c.transport(to.HostID()).RoundTrip(request)
	if _, lookup := errors.AsType[*net.DNSError](err); lookup && address.Usable(to.Control) {
		to.ControlName = "" // while the name server is down, the name's last address will do
		return c.open(ctx, to, method, path, body)
	}
	if err != nil {
		return nil, unreachable(to, err)
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	refusal := &Error{Code: Code(response.StatusCode)}
	if json.NewDecoder(io.LimitReader(response.Body, 64<<10)).Decode(refusal) != nil {
		refusal.Message = fmt.Sprintf("%s %s: %s; it may run another version of Eyewall", method, path, response.Status)
	}
	return nil, fmt.Errorf("replica %d: %w", to.ID, refusal)
}

func unreachable(to wire.Member, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // the rest repeats the address
	}
	return fmt.Errorf("replica %d at %s: %w: %w", to.ID, to.ControlAddress(), ErrUnreachable, err)
}
