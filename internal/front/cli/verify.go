package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/storage/digest"
)

func verifyCommand() *cobra.Command {
	return withOperator(&cobra.Command{
		Use:   "verify",
		Short: "Check that all replicas hold the same data at one cut",
		Long: `Check that all replicas with a store hold the same keys and streams at one cut, while
the cluster serves. It exits with 1 if they differ, and with 3 if those that
answer are equal but one does not answer. Each shard has a cut of its own.`,
		Args: cobra.NoArgs,
	}, func(cmd *cobra.Command, op *operator) error {
		var keys atomic.Int64
		shards, err := op.atEachCut(cmd.Context(), cmd.OutOrStdout(), func(ctx context.Context, op *operator, cut uint64, w io.Writer) error {
			v := verifier{op: op, cut: cut}
			err := v.run(ctx, w)
			if err == nil {
				keys.Add(int64(v.keys))
			}
			return err
		})
		if err == nil && shards > 1 {
			fmt.Fprintf(cmd.OutOrStdout(), "The replicas of all %d shards are equal (%s).\n", shards, counted(int(keys.Load()), "key"))
		}
		return err
	})
}

type verifier struct {
	op  *operator
	cut uint64
	// members are those still being compared, and dropped says why others are not.
	members []wire.Member
	dropped []error
	// keys counts those that were found equal.
	keys int
}

func (v *verifier) run(ctx context.Context, w io.Writer) error {
	v.members = v.op.stores()
	keys, err := v.compare(ctx, store.Keys)
	if err != nil {
		return err
	}
	streams, err := v.compare(ctx, store.Streams)
	if err != nil {
		return err
	}
	v.printDifferences(w, keys, "keys")
	v.printDifferences(w, streams, "stream entries")
	if len(keys.Differences)+len(streams.Differences) > 0 {
		return withExit(exitNo, errors.Join(errors.New("the replicas differ"), errors.Join(v.dropped...)))
	}
	v.keys = keys.Keys
	var ids []uint16
	for _, m := range v.members {
		ids = append(ids, m.ID)
	}
	fmt.Fprintf(w, "%s: equal at one cut (%s in %s, and %s of streams)\n", nameReplicas(ids), counted(keys.Keys, "key"), roughSize(keys.Bytes), roughSize(streams.Bytes))
	if len(v.dropped) > 0 {
		return fmt.Errorf("not every replica was compared: %w", errors.Join(v.dropped...))
	}
	return nil
}

func (v *verifier) compare(ctx context.Context, family store.Family) (digest.Report, error) {
	return digest.Compare(func(from []byte, limit int) (map[uint16]digest.Page, error) {
		results, errs := onEach(v.members, func(m wire.Member) (digest.Page, error) {
			return v.op.page(ctx, m, digest.Request{Snapshot: v.cut, Family: family, From: from, Limit: limit})
		})
		pages := map[uint16]digest.Page{}
		for i, err := range errs {
			switch {
			case err == nil:
				pages[v.members[i].ID] = results[i]
			case control.CodeOf(err) == control.NotFound || ctx.Err() != nil:
				return nil, err
			default:
				v.dropped = append(v.dropped, err)
			}
		}
		v.members = slices.DeleteFunc(v.members, func(m wire.Member) bool { _, ok := pages[m.ID]; return !ok })
		if len(pages) == 0 {
			return nil, errors.Join(v.dropped...)
		}
		return pages, nil
	})
}

func (v *verifier) printDifferences(w io.Writer, r digest.Report, what string) {
	for _, d := range r.Differences {
		against := "the majority"
		if len(d.Replicas) >= len(v.members) {
			against = "each other"
		}
		fmt.Fprintf(w, "%s: different from %s in %s %q to %q (%d in all)\n", nameReplicas(d.Replicas), against, what, d.First, d.Last, d.Keys)
	}
	if r.Unfinished {
		fmt.Fprintf(w, "too many differences: the %s after the last one above were not compared\n", what)
	}
}

func nameReplicas(ids []uint16) string {
	list := strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", ", ")
	if len(ids) == 1 {
		return "replica " + list
	}
	return "replicas " + list
}
