package ring

import (
	"context"
	"errors"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// calls implements steward.Calls with a client that has the hosts' right.
type calls struct {
	ctx     context.Context
	connect func() (*client.Client, error)
}

func (c calls) Write(uint16, wire.Op) (wire.Result, error) {
	return wire.Result{}, errors.New("the client cannot address a shard")
}

func (c calls) Query(shard uint16, op wire.Op) (wire.Result, error) { return c.Write(shard, op) }
