// Package lease keeps a deleted file's stream for as long as a reader on any host needs it, as a
// local file system keeps an open file that has lost its name.
//
// A reader's lease is a stream, whose last record is its claim. The stream has a retention by age, so
// the cluster itself empties the lease of a reader that has died, and no two hosts' clocks are compared.
//
// A reader must publish its claim before it reads the catalog, and the writer must read the claims
// after it has removed a file from the catalog. Then one of the two always sees what the other did.
// A lease guards only against errors: a reader whose lease has run out never gets wrong bytes.
// A reader with a read-only key cannot write one, and goes without.
package lease

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/front/plugin/streamfile"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

const (
	version = 1
	prefix  = "reader-"
	// Term is how long a reader may be paused or cut off before it loses its claim.
	Term = 30 * time.Second
	// renewAfter leaves time for a failover of the cluster.
	renewAfter = Term / 6
)

// Claim is what a reader needs.
type Claim struct {
	Version int `json:"version"`
	// Since is how far it has read the catalog. It may open any file that was removed from there on.
	Since uint64 `json:"since"`
	// Open has the ids of the files that were removed earlier, and that it still has open. It is sorted.
	Open []string `json:"open,omitempty"`
}

// Covers reports whether the reader needs a file that the catalog's record at an offset removed.
func (c *Claim) Covers(id string, removedAt uint64) bool {
	_, open := slices.BinarySearch(c.Open, id)
	return open || removedAt >= c.Since
}

// IsLease reports whether a stream of a database is a lease, and not a file.
func IsLease(id string) bool { return strings.HasPrefix(id, prefix) }

// Lease is one reader's. It takes one call at a time.
type Lease struct {
	client   *client.Client
	database string
	writer   *client.Writer
	claim    Claim
	// renewed is no later than the cluster's time for the last record.
	renewed time.Time
}

// New returns a lease that claims nothing yet.
func New(c *client.Client, database string) *Lease { return &Lease{client: c, database: database} }

// Held reports whether there is a claim to renew or release.
func (l *Lease) Held() bool { return l.writer != nil }

// Renew makes sure that the last claim stands for a while. Without one, it claims every file.
func (l *Lease) Renew(ctx context.Context) error { return l.Publish(ctx, l.claim.Since, l.claim.Open) }

// Publish replaces the claim. It costs nothing if that is recent and the same.
func (l *Lease) Publish(ctx context.Context, since uint64, open []string) error {
	if inhouse.Extras(l.client).ReadOnly() {
		return nil
	}
	if l.Held() && since == l.claim.Since && slices.Equal(open, l.claim.Open) && time.Since(l.renewed) < renewAfter {
		return nil
	}
	claim, started := Claim{Version: version, Since: since, Open: open}, time.Now()
	data, err := json.Marshal(claim)
	if err != nil {
		return err
	}
	// The writer deletes a lease that it finds empty, even one that is just being made.
	for range 4 {
		if err = l.append(ctx, data); !errors.Is(err, client.ErrFenced) {
			break
		}
		l.writer = nil
	}
	if err != nil {
		l.renewed = time.Time{} // either claim may stand now
		return fmt.Errorf("registering as a reader: %w", err)
	}
	l.claim, l.renewed = claim, started
	return nil
}

func (l *Lease) append(ctx context.Context, data []byte) error {
	if l.writer == nil {
		w, err := l.client.Stream(streamfile.Name(l.database, prefix+streamfile.NewID())).Fence(ctx)
		if err != nil {
			return err
		}
		if err := w.Retain(ctx, client.Retention{Age: Term}); err != nil {
			return err
		}
		l.writer = w
	}
	_, err := l.writer.Append(ctx, data)
	return err
}

// Release gives the claim up. If that fails, it runs out by itself.
func (l *Lease) Release(ctx context.Context) {
	if l.Held() {
		_ = l.writer.Delete(ctx)
	}
	*l = *New(l.client, l.database)
}

// liveClaims returns those of a database's live readers, and deletes the leases that have run out.
func liveClaims(ctx context.Context, c *client.Client, database string) (claims []Claim, err error) {
	for info, err := range c.Streams(ctx, streamfile.Name(database, prefix)) {
		if err != nil {
			return nil, err
		}
		stream := c.Stream(info.Name)
		if info.First == info.Next {
			// A reader that has renewed just now learns of this at its next renewal.
			_ = stream.Delete(ctx)
			continue
		}
		for record, err := range stream.Read(ctx, info.Next-1) {
			if errors.Is(err, client.ErrNoStream) {
				break
			} else if err != nil {
				return nil, err
			}
			var claim Claim
			if json.Unmarshal(record.Data, &claim) != nil || claim.Version != version {
				claim = Claim{} // a newer reader's claim is taken to cover everything
			}
			claims = append(claims, claim)
		}
	}
	return claims, nil
}

// Collect drops the streams that no reader claims, and returns their ids. Garbage has, for each,
// the offset of the catalog's record that removed it.
func Collect(ctx context.Context, c *client.Client, database string, garbage map[string]uint64) (dropped []string) {
	claims, err := liveClaims(ctx, c, database)
	if err != nil {
		return nil
	}
	for id, removedAt := range garbage {
		if slices.ContainsFunc(claims, func(c Claim) bool { return c.Covers(id, removedAt) }) {
			continue
		}
		if streamfile.Drop(ctx, c, database, id) != nil {
			break
		}
		dropped = append(dropped, id)
	}
	return dropped
}
