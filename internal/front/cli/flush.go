package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

func flushCommand() *cobra.Command {
	return withOperator(&cobra.Command{
		Use:   "flush",
		Short: "Flush RocksDB on every replica, then trim the flashlog",
		Long: `Flush every acknowledged write into RocksDB's files on every replica, then trim
the flashlog. Replicas do this by themselves; no write depends on it.`,
		Args: cobra.NoArgs,
	}, func(cmd *cobra.Command, op *operator) error {
		_, err := op.atEachCut(cmd.Context(), cmd.OutOrStdout(), func(ctx context.Context, op *operator, cut uint64, w io.Writer) error {
			stores := op.stores()
			_, errs := onEach(stores, func(m wire.Member) (control.None, error) {
				if _, err := op.page(ctx, m, probe(cut)); err != nil {
					return control.None{}, err
				}
				return control.None{}, op.retry(ctx, func(ctx context.Context) error {
					_, err := control.Post[control.None](ctx, op.control, m, op.route("/v1/flush"), control.None{})
					return err
				})
			})
			for i, m := range stores {
				if errs[i] == nil {
					fmt.Fprintf(w, "replica %d: flushed\n", m.ID)
				}
			}
			return errors.Join(errs...)
		})
		return err
	})
}
