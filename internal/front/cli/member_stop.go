package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/margin"
)

func memberOKToStopCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ok-to-stop ID",
		Short: "Succeed only if the cluster would keep serving without a replica",
		Long: `Succeed only if the cluster would keep serving without a replica: a quorum of
the other voters is up, has caught up, and is heard by each other on every port.
It waits for that until --timeout, and then says why not and exits with 1.
It reserves nothing, so stop one replica at a time. With shards, ID is a host,
and every shard that has a replica there must pass.`,
		Args: cobra.ExactArgs(1),
	}
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		id, err := config.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		op := t.operator()
		defer op.close()
		s, err := op.awaitSpare(cmd.Context(), id)
		if err != nil {
			return err
		}
		for _, r := range s {
			if r.ID != id && r.err == nil && len(r.Logs) > 0 && r.Network == nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "warning: replica %d's release does not report whom it hears, besides the leader\n", r.ID)
			}
		}
		fmt.Fprintf(cmd.OutOrStdout(), "The cluster would keep serving without replica %d.\n", id)
		return nil
	})
}

// awaitSpare returns the first survey which shows that the cluster can do without a replica.
func (o *operator) awaitSpare(ctx context.Context, id uint16) (s survey, err error) {
	question, asked, answered := margin.Stop{ID: id}, time.Now(), false
	shards := map[uint16]*margin.Stop{}
	err = o.retry(ctx, func(ctx context.Context) error {
		waited := time.Since(asked)
		var c *census.Census
		switch s, c, err = o.census(ctx); {
		case err != nil:
			return err
		case c != nil && c.Host(id) == nil:
			return usagef("there is no host %d", id)
		case c != nil:
			answered = true
			return withExit(exitUnavailable, checkShards(c, id, shards, waited))
		}
		if err := s.allDown(); err != nil {
			return err
		}
		if _, ok := o.members.Find(id); !ok {
			return usagef("there is no replica %d", id)
		}
		answered = true
		return withExit(exitUnavailable, question.Check(s.cluster(), waited))
	})
	if answered && exitCode(err) == exitUnavailable {
		// Not wrapped: the answer is no, whatever code its reasons carry.
		err = withExit(exitNo, fmt.Errorf("replica %d must not stop now; %s", id, err.Error()))
	}
	return s, err
}

// checkShards puts the question to each shard that has a replica on a host. Those with the same answer are named together.
func checkShards(c *census.Census, host uint16, questions map[uint16]*margin.Stop, waited time.Duration) error {
	var refusals complaints
	for _, s := range c.Shards {
		if _, holds := s.Live.Members.Find(host); !holds {
			continue
		}
		if questions[s.ID] == nil {
			questions[s.ID] = &margin.Stop{ID: host}
		}
		if s.Live.Leader == 0 {
			refusals.add(s.ID, "no host leads it")
		} else if err := questions[s.ID].Check(&s.Live, waited); err != nil {
			refusals.add(s.ID, err.Error())
		}
	}
	if len(refusals.texts) == 0 {
		return nil
	}
	return errors.New(strings.Join(refusals.lines(), "\n"))
}
