package cli

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"
)

// readInput has read consume a file, or standard input if path is "-". It
// returns early if ctx ends, since a read from a quiet pipe cannot be cancelled.
func readInput(ctx context.Context, cmd *cobra.Command, path string, read func(name string, r io.Reader) error) error {
	done := make(chan error, 1)
	go func() {
		if path == "-" {
			done <- read("standard input", cmd.InOrStdin())
			return
		}
		f, err := os.Open(path)
		if err != nil {
			done <- withExit(exitUsage, err)
			return
		}
		defer f.Close()
		done <- read(path, f)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
