package ring

import (
	"context"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// calls implements steward.Calls with a client that has the hosts' right.
type calls struct {
	ctx     context.Context
	connect func() (*client.Client, error)
}

func (c calls) Write(shard uint16, op wire.Op) (wire.Result, error) {
	own, err := c.connect()
	if err != nil {
		return wire.Result{}, err
	}
	ctx, cancel := context.WithTimeout(c.ctx, callTimeout)
	defer cancel()
	return inhouse.Extras(own).AtShard(shard).Write(ctx, &op)
}

func (c calls) Query(shard uint16, op wire.Op) (wire.Result, error) {
	own, err := c.connect()
	if err != nil {
		return wire.Result{}, err
	}
	ctx, cancel := context.WithTimeout(c.ctx, callTimeout)
	defer cancel()
	return inhouse.Extras(own).AtShard(shard).Read(ctx, &op)
}
