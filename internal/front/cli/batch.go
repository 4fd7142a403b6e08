package cli

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

func batchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "batch FILE|-", Short: "Apply JSON Lines as one atomic batch", Args: cobra.ExactArgs(1),
		Long: `Apply JSON Lines as one atomic batch of at most 8 MiB. If a line is bad or a
condition fails, nothing is applied. Each line sees those before it.

  {"key":"a","value":"1"}              put
  {"key":"a","delete":true}            delete
  {"from":"a","to":"b","delete":true}  delete a range, without "to" itself ("" is no bound)
  {"key":"n","increment":-5}           add to a decimal integer, and print the sum
  {"key":"a","if_absent":true}         a condition, alone or on a line that writes the key
  {"key":"a","if_present":true}
  {"key":"a","if_value":"1","value":"2"}
  {"key":"a","value":"1","ttl":"30s"}  put with a time to live
  {"key":"a","ttl":"30s"}              give one to a key, if it exists; also beside "increment"
  {"key":"a","persist":true}           remove it

In place of "ttl", "expires" gives a time such as "2030-01-31T09:00:00Z".
Add _base64 to a field's name for bytes that are not UTF-8.`,
	}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		file := batchFile{client: c}
		if err := readInput(cmd.Context(), cmd, args[0], file.read); err != nil {
			return err
		}
		results, err := c.Apply(cmd.Context(), &file.batch)
		if failed, ok := errors.AsType[*client.BatchError](err); ok {
			return fmt.Errorf("%s:%d: %w; nothing was applied", file.name, file.lines[failed.Index], failed.Err)
		} else if err != nil {
			return err
		}
		encoder := newPairEncoder(cmd.OutOrStdout())
		for _, sum := range file.sums {
			if err := encoder.encode(sum.key, strconv.AppendInt(nil, results[sum.index].Sum, 10), time.Time{}); err != nil {
				return err
			}
		}
		return nil
	})
}

type batchFile struct {
	client *client.Client
	name   string
	batch  client.Batch
	// lines holds each operation's line number.
	lines []int
	sums  []batchSum
}

type batchSum struct {
	index int
	key   []byte
}

func (f *batchFile) read(name string, r io.Reader) error {
	f.name = name
	lines := textfile.NewLines(name, r, maxJSONLine)
	for lines.Next() {
		c, err := parseChange(lines.Bytes())
		if err == nil {
			f.add(&c)
			err = errors.Unwrap(f.batch.Err())
		}
		if err != nil {
			return lines.Errorf("%w; nothing was applied", err)
		}
		for len(f.lines) < f.batch.Len() {
			f.lines = append(f.lines, lines.Number())
		}
	}
	return lines.Err()
}

func (f *batchFile) add(c *change) {
	b := &f.batch
	if c.ifAbsent {
		b.IfAbsent(c.key)
	}
	if c.ifPresent {
		b.IfPresent(c.key)
	}
	if c.ifValue != nil {
		b.IfEqual(c.key, c.ifValue)
	}
	switch {
	case c.ranged():
		b.DeleteRange(c.from, c.to)
	case c.remove:
		b.Delete(c.key)
	case c.value != nil:
		c.life.put(f.client, b, c.key, c.value)
		return
	case c.increment != nil:
		f.sums = append(f.sums, batchSum{index: b.Len(), key: c.key})
		b.Increment(c.key, *c.increment)
	}
	c.life.change(f.client, b, c.key)
}
