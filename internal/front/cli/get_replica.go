package cli

import (
	"context"
	"fmt"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// getAt reads a key at one replica. A client would settle for another's answer, but whoever names a replica here
// wants to know what that one has.
func (t *target) getAt(ctx context.Context, c *client.Client, r client.Reader, id uint16, key []byte) (value []byte, err error) {
	op := t.operator()
	defer op.close()
	checked := false
	err = op.retry(ctx, func(ctx context.Context) (err error) {
		var host uint16
		if value, host, err = inhouse.Extras(c).GetFrom(ctx, r.Prefer(id), key); host == id || host == 0 {
			return err
		}
		if !checked {
			checked = true
			if err := op.checkHolds(ctx, id, key); err != nil {
				return withExit(exitUsage, err)
			}
		}
		return withExit(exitUnavailable, fmt.Errorf("replica %d does not serve the read: it is down, behind, or cut off from the leader", id))
	})
	return value, err
}

// checkHolds fails if a host is known to keep no copy of a key.
func (o *operator) checkHolds(ctx context.Context, host uint16, key []byte) error {
	s, c, _ := o.census(ctx) // without an answer, nothing is known
	members, where := o.members, ""
	switch {
	case c != nil:
		shard := c.Shard(c.Map.Owner(key).ID)
		members, where = shard.Live.Members, fmt.Sprintf(" of shard %d, which has that key", shard.ID)
	case s.allDown() != nil:
		return nil
	}
	switch m, listed := members.OnHost(host); {
	case !listed:
		return fmt.Errorf("there is no replica %d%s", host, where)
	case !m.Stores():
		return fmt.Errorf("replica %d is a witness, and keeps no data", host)
	}
	return nil
}
