package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

// connect opens a client on which --timeout bounds each call.
func (t *target) connect(ctx context.Context) (*client.Client, error) {
	return client.Open(inhouse.With(ctx, inhouse.Options{Cluster: &t.cluster}), client.Config{Timeout: t.timeout})
}

// withClient is withTarget for a command that needs only a client.
func withClient(cmd *cobra.Command, run func(cmd *cobra.Command, c *client.Client, args []string) error) *cobra.Command {
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := t.connect(cmd.Context())
		if err != nil {
			return err
		}
		return errors.Join(run(cmd, c, args), c.Close())
	})
}

// clientExitCode returns the exit code for an error of package client, or 0.
func clientExitCode(err error) int {
	is := func(targets ...error) bool {
		for _, target := range targets {
			if errors.Is(err, target) {
				return true
			}
		}
		return false
	}
	switch {
	case is(client.ErrUnavailable):
		return exitUnavailable
	case is(client.ErrTooLarge, client.ErrInvalid, client.ErrForeignToken):
		return exitUsage
	case is(client.ErrNotFound, client.ErrConditionFailed, client.ErrNotInteger, client.ErrOverflow,
		client.ErrNoStream, client.ErrTrimmed, client.ErrWrongOffset, client.ErrFenced):
		return exitNo
	}
	return 0
}
