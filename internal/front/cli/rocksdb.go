package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/dbfs"
)

func rocksdbCommand() *cobra.Command {
	return parent("rocksdb", "Manage the databases of the RocksDB plugin", rocksdbListCommand(), rocksdbExportCommand(), rocksdbDeleteCommand())
}

// databaseJSON is a line of "rocksdb list --json".
type databaseJSON struct {
	Name string `json:"name"`
	// Files is the URI's parameter: all or wal.
	Files        string      `json:"files,omitempty"`
	Bytes        uint64      `json:"bytes"`
	DeletedBytes uint64      `json:"deleted_bytes"`
	Writer       *writerJSON `json:"writer,omitempty"`
	LastWrite    time.Time   `json:"last_write,omitzero"`
	Moving       string      `json:"moving,omitempty"`
	Error        string      `json:"error,omitempty"`
}

type writerJSON struct {
	Host   string `json:"host"`
	PID    int    `json:"pid"`
	Folder string `json:"folder"`
	Closed bool   `json:"closed"`
}

func describeDatabase(s *dbfs.Summary) databaseJSON {
	d := databaseJSON{Name: s.Name, Files: "all", Bytes: s.Bytes, DeletedBytes: s.Held, LastWrite: s.Written.UTC(), Moving: string(s.Move)}
	switch w := s.Writer; {
	case s.Err != nil:
		d.Files, d.Error = "", s.Err.Error()
	case s.WALOnly:
		d.Files = "wal"
	case w.Tenure != "":
		d.Writer = &writerJSON{Host: w.Host, PID: w.PID, Folder: w.Folder, Closed: w.Closed}
	}
	return d
}

func (d *databaseJSON) row() string {
	writer, written := "-", "-"
	if w := d.Writer; w != nil {
		state := fmt.Sprint("pid ", w.PID)
		if d.Moving != "" {
			state = "moving " + printableName(d.Moving)
		} else if w.Closed {
			state = "closed"
		}
		writer = fmt.Sprintf("%s (%s)", printableName(w.Host+":"+w.Folder), state)
	} else if d.Error != "" {
		writer = strconv.Quote(d.Error)
	}
	if !d.LastWrite.IsZero() {
		written = d.LastWrite.Format(time.RFC3339)
	}
	return strings.Join([]string{d.Name, cmp.Or(d.Files, "-"), roughSize(int64(d.Bytes)), written, writer}, "\t")
}

func rocksdbListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list", Short: "List the databases, with their sizes, writers and last writes", Args: cobra.NoArgs,
		Long: `List the databases. The writer is the last process to have opened one for
writing, and may have died since. The last write is by its clock, to within a
second. Of a database that keeps only its WAL here, only that size is known.`,
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON Lines")
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, _ []string) error {
		lines, table := json.NewEncoder(cmd.OutOrStdout()), newTable(cmd.OutOrStdout())
		lines.SetEscapeHTML(false)
		if !*asJSON {
			fmt.Fprintln(table, "NAME\tFILES\tSIZE\tLAST WRITE\tWRITER")
		}
		for s, err := range dbfs.Databases(cmd.Context(), c) {
			if d := describeDatabase(&s); err == nil && *asJSON {
				err = lines.Encode(d)
			} else if err == nil {
				fmt.Fprintln(table, d.row())
			}
			if err != nil {
				return err
			}
		}
		return table.Flush()
	})
}

func databaseError(name string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, dbfs.ErrNoDatabase):
		err = withExit(exitNo, err)
	case errors.Is(err, fs.ErrExist):
		err = withExit(exitUsage, err)
	}
	return fmt.Errorf("database %.128q: %w", name, err)
}

func rocksdbExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "export NAME DIR", Short: "Write a database out as a plain RocksDB folder", Args: cobra.ExactArgs(2),
		Long: `Write a database that uses files=all into a new or empty folder, which RocksDB
opens without the plugin. Its writer may go on meanwhile. The copy has every
write that was synced before the command began.`,
	}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		files, bytes, err := dbfs.Export(cmd.Context(), c, args[0], args[1])
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "exported %s, %s, to %s\n", counted(files, "file"), roughSize(int64(bytes)), args[1])
		}
		return databaseError(args[0], err)
	})
}

func rocksdbDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "delete NAME", Short: "Remove a database from the cluster, for good", Args: cobra.ExactArgs(1),
		Long: `Remove all that the cluster has of a database, and fence its writer. With
files=all that is the whole database; otherwise it is the writes that have not
been flushed. This cannot be undone: to keep a copy, export it first.`,
	}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		return databaseError(args[0], dbfs.Delete(cmd.Context(), c, args[0]))
	})
}
