package control

import (
	"context"
	"net/url"
	"strconv"
)

const shardParameter = "shard"

type shardKey struct{}

// InShard returns the path of a route for one shard. Shard 0's is the plain one, which every release knows.
func InShard(path string, shard uint16) string {
	if shard == 0 {
		return path
	}
	return path + "?" + shardParameter + "=" + strconv.Itoa(int(shard))
}

// ShardOf returns the shard that a handler's request names.
func ShardOf(ctx context.Context) uint16 {
	shard, _ := ctx.Value(shardKey{}).(uint16)
	return shard
}

func withShard(ctx context.Context, u *url.URL) (context.Context, error) {
	query := u.Query()
	if !query.Has(shardParameter) {
		return ctx, nil
	}
	shard, err := strconv.ParseUint(query.Get(shardParameter), 10, 16)
	if err != nil {
		return ctx, Errorf(Invalid, "%q is not a shard's id", query.Get(shardParameter))
	}
	return context.WithValue(ctx, shardKey{}, uint16(shard)), nil
}
