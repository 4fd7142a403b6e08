package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

func leaderCommand() *cobra.Command {
	return parent("leader", "Move leadership", withReplicaID(&cobra.Command{
		Use:   "transfer ID",
		Short: "Make a replica the leader of all logs",
		Long:  "Make a replica the leader of all logs. With shards, ID is a host, which gets shard 0.\nThe cluster spreads the other shards' leaders by itself.",
	}, func(cmd *cobra.Command, op *operator, id uint16) error {
		if err := op.transfer(cmd.Context(), id); err != nil {
			return err
		}
		if op.mapHolder != nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Host %d leads shard 0. The cluster spreads the other shards' leaders by itself.\n", id)
		} else {
			fmt.Fprintf(cmd.OutOrStdout(), "Replica %d leads.\n", id)
		}
		return nil
	}))
}

func (o *operator) transfer(ctx context.Context, id uint16) error {
	return o.atLeader(ctx, func(ctx context.Context, leader report) error {
		successor, _ := leader.Members.OnHost(id)
		switch {
		case leader.ID == successor.ID:
			return nil
		case !leader.Members.Votes(successor.ID) && leader.MapVersion != 0:
			return usagef("host %d has no vote in shard 0", id)
		case !leader.Members.Votes(successor.ID):
			return usagef("replica %d is not a voting member", id)
		case !successor.Stores():
			return usagef("replica %d is a witness, and cannot serve", id)
		}
		// A leader takes no writes during a transfer, so first check that the successor can take over.
		switch s, err := replica.FetchStatus(ctx, o.control, successor); {
		case err != nil:
			return err
		case s.Role != status.Follower:
			return control.Errorf(control.Unavailable, "replica %d is %s, and cannot take over yet", id, s.Role)
		}
		if _, err := control.Post[control.None](ctx, o.control, leader.member, "/v1/transfer", replica.TransferRequest{To: successor.ID}); err != nil {
			return err
		}
		return control.Errorf(control.Unavailable, "replica %d still leads", leader.ID)
	})
}
