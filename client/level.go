package client

import (
	"context"
	"errors"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// Level returns the cluster's level, which says which operations it takes. It
// never falls, and `eyewall upgrade` raises it.
func (c *Client) Level(ctx context.Context) (int, error) {
	s, err := c.readSettings(ctx)
	return int(s.Level), err
}

// Settings returns the replicated settings by name, as `eyewall set` lists them.
func (c *Client) Settings(ctx context.Context) (map[string]string, error) {
	s, err := c.readSettings(ctx)
	if err != nil {
		return nil, err
	}
	values := make(map[string]string, len(s.List))
	for _, setting := range s.List {
		values[setting.Name] = setting.Value
	}
	if c.core.Encrypts() {
		values[settings.Encryption] = "on"
	}
	return values, nil
}

func (c *Client) readSettings(ctx context.Context) (wire.Settings, error) {
	result, err := c.doOp(ctx, &wire.Op{Code: wire.OpSettings}, &c.options)
	switch {
	case errors.Is(err, ErrInvalid):
		// The leader is of the first release, which has no other level and no settings.
		return wire.Settings{Level: wire.Level1, List: settings.Values{}.List()}, nil
	case err != nil:
		return wire.Settings{}, err
	}
	s, err := wire.ParseSettings(result.Data)
	return s, garbled(err)
}
