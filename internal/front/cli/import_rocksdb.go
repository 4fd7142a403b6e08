package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/dbfs"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
	"github.com/eyewall-io/eyewall/rocksdb"
)

func importRocksDB(cmd *cobra.Command, t *target, c *client.Client, dir string) error {
	// Stock RocksDB cannot open a database that uses the plugin.
	flat, err := dbfs.Flatten(cmd.Context(), c, uri.URI{ClusterFile: t.path, Cluster: t.cluster, Timeout: t.timeout}, dir)
	if flat != "" {
		defer os.RemoveAll(flat) //nolint:errcheck // it is only a copy
	}
	if err != nil {
		return withExit(cmp.Or(clientExitCode(err), exitUsage), err)
	}
	source, err := rocksdb.OpenForeign(cmp.Or(flat, dir))
	if err != nil && flat != "" {
		err = fmt.Errorf("%s, by way of a copy: %w", dir, err)
	}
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
