// Package streamfile is what both modes of the plugin know about keeping a file in a stream: the
// streams' names, and that a file's bytes are its stream's records, joined.
package streamfile

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/eyewall-io/eyewall/client"
)

const (
	// Prefix starts the name of every stream of the plugin.
	Prefix = "rocksdb/"
	// MaxRecord keeps a reader's pages small.
	MaxRecord = 1 << 20
)

// A name holds no slash, so that one database's streams are never under another's prefix.
var validName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,128}$`)

// ValidName reports whether a database, or one of its streams, may be called so.
func ValidName(name string) bool { return validName.MatchString(name) }

// NewID returns a name that nothing has had before.
func NewID() string { return strings.ToLower(rand.Text()[:16]) }

// CatalogName names the stream that lists a database's files.
func CatalogName(database string) string { return Prefix + database }

// Name names any other stream of a database.
func Name(database, id string) string { return CatalogName(database) + "/" + id }

// WriteFailure words the error of an append, after which the writer must make no further change.
func WriteFailure(err error) error {
	if errors.Is(err, client.ErrFenced) {
		return fmt.Errorf("fenced: the database has been opened elsewhere: %w", err)
	}
	return fmt.Errorf("%w; reopen the database to write again", err)
}

// Drop deletes one of a database's streams, if it is there.
func Drop(ctx context.Context, c *client.Client, database, id string) error {
	if err := c.Stream(Name(database, id)).Delete(ctx); !errors.Is(err, client.ErrNoStream) {
		return err
	}
	return nil
}

// List returns the size of each of a database's streams but the catalog, by id.
func List(ctx context.Context, c *client.Client, database string) (map[string]uint64, error) {
	sizes := map[string]uint64{}
	for info, err := range c.Streams(ctx, Name(database, "")) {
		if err != nil {
			return nil, err
		}
		sizes[strings.TrimPrefix(info.Name, Name(database, ""))] = info.Bytes
	}
	return sizes, nil
}
