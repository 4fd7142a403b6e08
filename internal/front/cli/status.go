package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

type clusterStatus struct {
	Cluster  string         `json:"cluster"`
	Leader   uint16         `json:"leader"`
	Level    wire.Level     `json:"level"`
	Replicas []memberStatus `json:"replicas"`
	// Margin is how many more voters can be lost.
	Margin int            `json:"margin"`
	Faults []status.Fault `json:"network_faults"`
	// Warnings words the faults and a margin that is short, for the text and the status page alike.
	Warnings []string `json:"warnings"`
	// Chain is the leader's, if it has one. Chains words it, or those of the shards.
	Chain  *status.Chain `json:"chain,omitempty"`
	Chains []string      `json:"chain_summary,omitempty"`
	// Caches is the leader's, while leases are in use. CacheLines words it, or those of the shards.
	Caches     *cacheStatus `json:"caches,omitempty"`
	CacheLines []string     `json:"cache_summary,omitempty"`
	// Feed is the leader's, while the feed is on. FeedLines words it, with those of the shards.
	Feed      *status.Feed `json:"feed,omitempty"`
	FeedLines []string     `json:"feed_summary,omitempty"`
	// With shards, Leader and Replicas are those of shard 0, and the rest covers all.
	*ringStatus
}

type memberStatus struct {
	status.Replica
	Address string `json:"address"`
	// Lag is how many committed entries it has yet to apply, over all logs.
	Lag uint64 `json:"lag"`
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each replica's role, lag and repairs",
		Long:  "Show each replica's role, lag and repairs. It succeeds while any replica answers.\nIn a cluster with shards it shows each host and each shard.",
		Args:  cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print everything that the replicas report, as JSON")
	return withOperator(cmd, func(cmd *cobra.Command, op *operator) error {
		switch summary, err := op.status(cmd.Context()); {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), summary)
		case summary.ringStatus != nil:
			return summary.printRing(cmd.OutOrStdout())
		default:
			return summary.print(cmd.OutOrStdout())
		}
	})
}

func (o *operator) status(ctx context.Context) (clusterStatus, error) {
	s, c, err := o.census(ctx)
	summary := summarize(o.cluster, s)
	if c == nil {
		return summary, cmp.Or(err, s.allDown())
	}
	summary.addRing(c, o.stewardView(ctx, c))
	summary.Chains, summary.CacheLines = summary.chainLines(), summary.cacheLines()
	summary.FeedLines = summary.feedLines()
	return summary, nil
}

func summarize(c config.Cluster, s survey) clusterStatus {
	leader, _ := s.leader() // none is 0
	summary := clusterStatus{Cluster: config.FormatID(c.ID), Leader: leader.ID, Level: s.level()}
	for _, r := range s {
		if r.Up = r.err == nil; !r.Up {
			// Empty lists, not nulls, so that a script can range over every replica's.
			r.Problem, r.Logs, r.Members.List = r.err.Error(), []status.Log{}, []wire.Member{}
		} else if r.MaxLevel < summary.Level {
			r.Problem = fmt.Sprintf("its release supports only level %d, and the cluster is at level %d: restart it with a newer one", r.MaxLevel, summary.Level)
		}
		summary.Replicas = append(summary.Replicas, memberStatus{Replica: r.Replica, Address: r.member.Address(), Lag: r.lagBehind(leader)})
	}
	summary.Chain, summary.Caches = leader.Chain, cachesOf(&leader.Replica)
	summary.Chains, summary.CacheLines = summary.chainLines(), summary.cacheLines()
	summary.Feed = leader.Feed
	summary.FeedLines = summary.feedLines()
	judged := s.cluster()
	summary.Margin, summary.Faults, summary.Warnings = judged.Margin(), judged.Faults(), s.warnings()
	return summary
}

func (r report) lagBehind(leader report) (lag uint64) {
	for log := range min(len(r.Logs), len(leader.Logs)) {
		lag += leader.Logs[log].Commit - min(leader.Logs[log].Commit, r.Logs[log].Applied)
	}
	return lag
}

func (s clusterStatus) canUpgrade() bool {
	return s.Leader != 0 && !slices.ContainsFunc(s.Replicas, func(r memberStatus) bool { return r.MaxLevel <= s.Level })
}

func (s clusterStatus) print(w io.Writer) error {
	if s.Leader == 0 {
		fmt.Fprintf(w, "Cluster %s has no leader, and is not serving.\n\n", s.Cluster)
	} else {
		fmt.Fprintf(w, "Cluster %s is served by replica %d.\n\n", s.Cluster, s.Leader)
	}
	table := newTable(w)
	fmt.Fprintln(table, "ID\tADDRESS\tROLE\tDURABILITY\tDATAPLANE\tLAG\tPUTS\tAPPENDS\tFLASHLOG\tREPAIRS\tUPTIME\tLEVEL\tMAX-LEVEL")
	problems := ""
	for _, r := range s.Replicas {
		if !r.Up {
			fmt.Fprintf(table, "%d\t%s\tdown\t-\t-\t-\t-\t-\t-\t-\t-\t-\t-\n", r.ID, r.Address)
			problems += "\n" + r.Problem
			continue
		}
		lag := "-"
		if s.Leader != 0 && len(r.Logs) > 0 {
			lag = strconv.FormatUint(r.Lag, 10)
		}
		repairs := r.Repairs.Blocks + r.Repairs.Entries + r.Repairs.Metadata + r.Repairs.Rebuilds
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\t%s\t%d\t%d\t%s\t%d\t%v\t%d\t%d\n", r.ID, r.Address, r.Role, r.Durability, r.Dataplane,
			lag, r.Executed.Puts, r.Executed.Appends, roughSize(r.FlashlogBytes), repairs, time.Duration(r.UptimeSeconds)*time.Second, r.Level, r.MaxLevel)
		if r.Problem != "" {
			problems += fmt.Sprintf("\nreplica %d: %s", r.ID, r.Problem)
		}
	}
	for _, line := range slices.Concat(s.Chains, s.CacheLines, s.FeedLines, s.Warnings) {
		problems += "\n" + line
	}
	if s.canUpgrade() {
		problems += fmt.Sprintf("\nThe cluster is at level %d, and every replica supports a higher one: see \"eyewall upgrade --help\".", s.Level)
	}
	if problems != "" {
		fmt.Fprintln(table, problems)
	}
	return table.Flush()
}
