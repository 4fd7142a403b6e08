package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/sys/textfile"
)

func expireCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "expire KEY DURATION", Short: "Give a key a time to live", Args: cobra.ExactArgs(2),
		Long: `Give an existing key a time to live from now, such as 30s or 12h, in place of any that it had.`,
	}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		var ttl ttlFlag
		if err := ttl.Set(args[1]); err != nil {
			return usagef("the time to live %.64q %w", args[1], err)
		}
		return aboutKey(args[0], c.Expire(cmd.Context(), []byte(args[0]), ttl.Duration))
	})
}

func persistCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "persist KEY", Short: "Remove a key's time to live", Args: cobra.ExactArgs(1)}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		return aboutKey(args[0], c.Persist(cmd.Context(), []byte(args[0])))
	})
}

func ttlCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "ttl KEY", Short: "Print how long a key has left to live", Args: cobra.ExactArgs(1),
		Long: `Print how long a key has left to live, such as 1m29.5s, or "none" if it does not expire.`,
	}
	read := readFlag(cmd)
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		left, err := c.Reading(read.Consistency).TTL(cmd.Context(), []byte(args[0]))
		if err != nil {
			return aboutKey(args[0], err)
		}
		text := "none"
		if left != 0 {
			text = left.String()
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), text)
		return err
	})
}

func aboutKey(key string, err error) error {
	if err != nil {
		return fmt.Errorf("%.64q: %w", key, err)
	}
	return nil
}

// ttlFlag is a time to live, or 0 if none was given.
type ttlFlag struct{ time.Duration }

func (f *ttlFlag) Type() string { return "DURATION" }

func (f *ttlFlag) String() string {
	if f.Duration == 0 {
		return ""
	}
	return f.Duration.String()
}

func (f *ttlFlag) Set(text string) (err error) {
	switch f.Duration, err = time.ParseDuration(text); {
	case err != nil:
		return fmt.Errorf("must be a duration such as 500ms, 30s or 12h%s", textfile.Hint([]byte(text)))
	case f.Duration <= 0:
		return errors.New("must be above zero")
	case f.Duration > wire.MaxTTL:
		return errors.New("is over the limit of 100 years")
	}
	return nil
}

// life is what a line of JSON says of its key's expiry.
type life struct {
	ttl     ttlFlag
	expires *time.Time
	persist bool
}

// deadlineFormat is RFC 3339 with the precision that deadlines have.
const deadlineFormat = "2006-01-02T15:04:05.000Z07:00"

func (l *life) set(name string, raw json.RawMessage) error {
	if name == "persist" {
		return setBool(&l.persist, raw)
	}
	var text []byte
	if err := setBytes(&text, raw, false); err != nil {
		return err
	}
	if name == "ttl" {
		return l.ttl.Set(string(text))
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if at, err := time.Parse(layout, strings.Replace(string(text), " ", "T", 1)); err == nil {
			l.expires = &at
			return nil
		}
	}
	return fmt.Errorf("must be a time with its zone, such as 2030-01-31T09:00:00Z%s", textfile.Hint(text))
}

// fields counts those that were given.
func (l *life) fields() (n int) {
	for _, given := range []bool{l.ttl.Duration != 0, l.expires != nil, l.persist} {
		if given {
			n++
		}
	}
	return n
}

func (l *life) put(c *client.Client, b *client.Batch, key, value []byte) {
	switch {
	case l.expires != nil:
		inhouse.Extras(c).PutUntil(b, key, value, *l.expires)
	case l.ttl.Duration != 0:
		b.PutWithTTL(key, value, l.ttl.Duration)
	default:
		b.Put(key, value)
	}
}

// change is for a key that the line does not put.
func (l *life) change(c *client.Client, b *client.Batch, key []byte) {
	switch {
	case l.expires != nil:
		inhouse.Extras(c).ExpireAt(b, key, *l.expires)
	case l.ttl.Duration != 0:
		b.Expire(key, l.ttl.Duration)
	case l.persist:
		b.Persist(key)
	}
}
