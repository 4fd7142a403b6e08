package cli

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

func importCommand() *cobra.Command {
	var fromRocksDB string
	cmd := &cobra.Command{
		Use: "import FILE|- | --from-rocksdb DIR", Short: "Write many keys from JSON Lines or RocksDB, not atomically",
		Args: func(cmd *cobra.Command, args []string) error {
			if fromRocksDB == "" {
				return cobra.ExactArgs(1)(cmd, args)
			}
			if len(args) > 0 {
				return errors.New("give either a file or --from-rocksdb")
			}
			return nil
		},
		Long: `Write many keys from JSON Lines. Lines with the same key take effect in order.
A bad line stops the import once the lines before it are written.

  {"key":"a","value":"1"}
  {"key":"a","delete":true}
  {"key_base64":"/w==","value_base64":"AAH/"}
  {"key":"a","value":"1","ttl":"30s"}
  {"key":"a","value":"1","expires":"2030-01-31T09:00:00Z"}

--from-rocksdb copies a closed RocksDB database, with what is still in its WAL,
and leaves it unchanged. It must have only the default column family, and no
merge operands or wide-column entities. One that uses the plugin with this
cluster is copied through $TMPDIR.`,
	}
	cmd.Flags().StringVar(&fromRocksDB, "from-rocksdb", "", "import the RocksDB database in `DIR`")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) (err error) {
		c, err := t.connect(cmd.Context())
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, c.Close()) }()
		if fromRocksDB != "" {
			return importRocksDB(cmd, t, c, fromRocksDB)
		}
		l := startLoad(cmd, "imported", "lines")
		return l.finish(readInput(l.ctx, cmd, args[0], func(name string, r io.Reader) error {
			return importLines(l, c, textfile.NewLines(name, r, maxJSONLine))
		}))
	})
}

func importLines(l *load, c *client.Client, lines *textfile.Lines) error {
	done, applied := l.done, func(_ []client.Result, err error) { l.done(err) }
	var b client.Batch
	for lines.Next() {
		line, err := parseChange(lines.Bytes())
		switch {
		case err != nil:
			return lines.Errorf("%w", err)
		case line.conditional() || line.ranged() || line.increment != nil:
			return lines.Errorf(`an import only puts and deletes; conditions, increments and ranges need "eyewall batch"`)
		case line.value == nil && !line.remove:
			return lines.Errorf(`an import only puts and deletes; a time to live without a "value" needs "eyewall batch"`)
		}
		err = l.submit(len(line.key)+len(line.value), func() error {
			if line.remove {
				return c.DeleteAsync(l.ctx, line.key, done)
			}
			if line.life.fields() > 0 {
				b.Reset()
				if line.life.put(c, &b, line.key, line.value); b.Err() != nil {
					return errors.Unwrap(b.Err())
				}
				return c.ApplyAsync(l.ctx, &b, applied)
			}
			return c.PutAsync(l.ctx, line.key, line.value, done)
		})
		if errors.Is(err, client.ErrTooLarge) {
			return lines.Errorf("%w", err)
		} else if err != nil {
			return err
		}
	}
	return lines.Err()
}
