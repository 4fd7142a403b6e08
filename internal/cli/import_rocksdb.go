package cli

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/rocksdb"
)

func importRocksDB(cmd *cobra.Command, c *client.Client, dir string) error {
	source, err := rocksdb.OpenForeign(dir)
	if err != nil {
		return withExit(exitUsage, err)
	}
	defer source.Close()
	l := startLoad(cmd, "imported", "keys")
	done := l.done
	var writeErr error
	readErr := source.Each(func(key, value []byte) bool {
		writeErr = l.submit(len(key)+len(value), func() error { return c.PutAsync(l.ctx, key, value, done) })
		if errors.Is(writeErr, client.ErrTooLarge) || errors.Is(writeErr, client.ErrInvalid) {
			writeErr = fmt.Errorf("%s: key %.64q: %w", dir, key, writeErr)
		}
		return writeErr == nil
	})
	return l.finish(cmp.Or(writeErr, withExit(exitUsage, readErr)))
}
