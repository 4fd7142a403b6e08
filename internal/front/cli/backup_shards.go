package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/state"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/server/backup"
	"github.com/eyewall-io/eyewall/internal/server/census"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// fetchBackup fills the folder's next backup, and notes any shards in m.
//
// A checkpoint only covers a cut: it holds later writes too. That will do for one shard, but those of
// several would not fit together. So their rows are read from one snapshot.
func (o *operator) fetchBackup(ctx context.Context, folder *backup.Folder, m *backup.Manifest, log io.Writer) (fetched control.Fetched, err error) {
	conn, err := o.connect(ctx)
	if err != nil {
		return fetched, err
	}
	defer conn.Close()
	split, err := o.hasSplit(ctx, conn)
	if err == nil && !split {
		fetched, err = o.fetchCheckpoint(ctx, folder.Incoming(), log)
		// A checkpoint from after a first split would lack what shard 0 has given away.
		var failure error
		if split, failure = o.hasSplit(ctx, conn); split {
			err = nil
		} else if err == nil {
			err = failure
		}
	}
	if err != nil || !split {
		return fetched, err
	}
	f, err := o.fetchSnapshot(ctx, conn, conn.Snapshot, folder.Incoming().Dir, m, log)
	return control.Fetched{Files: m.Files, Received: f.received}, err
}

// fetchSnapshot makes dir a store with the rows of a snapshot, and notes its files and any shards in m.
func (o *operator) fetchSnapshot(ctx context.Context, conn *client.Client, take func(context.Context) (*client.Snapshot, error),
	dir string, m *backup.Manifest, log io.Writer,
) (f shardsFetch, err error) {
	for attempt := 1; ; attempt++ {
		f = shardsFetch{op: o, take: take, progress: fetchProgress(log)}
		m.Files, err = f.run(ctx, conn, dir, m)
		if control.CodeOf(err) != control.NotFound || attempt == cutAttempts {
			return f, err
		}
		fmt.Fprintf(log, "%v; starting again\n", err)
	}
}

// hasSplit reports whether the cluster has ever had more than one shard.
func (o *operator) hasSplit(ctx context.Context, conn *client.Client) (bool, error) {
	var level wire.Level
	if err := o.atLeader(ctx, func(_ context.Context, leader report) error { level = leader.Level; return nil }); err != nil || level < wire.Level2 {
		return false, err
	}
	result, err := inhouse.Extras(conn).AtShard(0).Read(ctx, &wire.Op{Code: wire.OpShard})
	if err != nil {
		return false, err
	}
	first, err := wire.ParseShardState(result.Data)
	return first.Generation != 0, err
}

// shardsFetch is one attempt at a backup of all shards, of which there may be only one.
type shardsFetch struct {
	op   *operator
	take func(context.Context) (*client.Snapshot, error)
	// census is nil if the cluster has no map, and survey then says which replicas are up.
	census   *census.Census
	survey   survey
	received int64
	progress func(received int64)
	// source is the host that gave the last rows, and epochs the highest in any.
	source uint16
	epochs uint64
}

// locate finds out where the shards are. needMap says that there is known to be more than shard 0.
func (f *shardsFetch) locate(ctx context.Context, needMap bool) (err error) {
	if !needMap {
		if f.survey, f.census, err = f.op.census(ctx); err == nil {
			return nil
		}
	}
	f.census, err = f.op.ringCensus(ctx)
	return err
}

func (f *shardsFetch) run(ctx context.Context, conn *client.Client, dir string, m *backup.Manifest) ([]control.File, error) {
	snapshot, err := f.take(ctx)
	if err != nil {
		if f.locate(ctx, false) == nil && f.census != nil && len(f.census.Leaderless()) > 0 {
			return nil, fmt.Errorf("a backup needs every shard, and no host leads %s: %w", nameAll("shard", f.census.Leaderless()), err)
		}
		return nil, fmt.Errorf("making a cut: %w", err)
	}
	defer snapshot.Close()
	parts := inhouse.Extras(conn).SnapshotParts(snapshot)
	if err := f.locate(ctx, len(parts) > 1); err != nil {
		return nil, err
	}
	var next []byte
	m.Boundaries = nil
	for i, part := range parts {
		if !slices.Equal(part.Range.From, next) || (i == len(parts)-1) != (len(part.Range.To) == 0) {
			return nil, fmt.Errorf("the cut has a gap at shard %d", part.Shard)
		}
		if next = part.Range.To; i > 0 {
			m.Boundaries = append(m.Boundaries, f.census.Map.Boundary(part.Range.From))
		}
	}
	return backup.Join(dir, func(add func(*state.Rows) error) error {
		for _, part := range parts {
			if err := f.fetchPart(ctx, part, add); err != nil {
				return fmt.Errorf("shard %d: %w", part.Shard, err)
			}
		}
		return nil
	})
}

func (f *shardsFetch) fetchPart(ctx context.Context, part inhouse.SnapshotPart, add func(*state.Rows) error) error {
	request := replica.RowsRequest{Snapshot: part.ID, From: part.Range.From, To: part.Range.To}
	for {
		rows, err := f.fetchRows(ctx, part.Shard, request)
		if err == nil {
			err = add(&rows)
		}
		f.received, f.epochs = f.received+int64(len(rows.Pairs)), max(f.epochs, rows.Epochs)
		f.progress(f.received)
		if request.Cursor = rows.Resume; err != nil || len(rows.Resume) == 0 {
			return err
		}
	}
}

// fetchRows asks the shard's replicas in turn, for up to the timeout. It fails with NotFound if those
// that answer have all lost the cut.
func (f *shardsFetch) fetchRows(ctx context.Context, shard uint16, request replica.RowsRequest) (rows state.Rows, err error) {
	for began := time.Now(); ; {
		var failures, lost error
		mayCome := false
		for _, host := range f.sources(shard) {
			ctx, cancel := f.op.context(ctx)
			rows, err = control.Post[state.Rows](ctx, f.op.control, host, control.InShard(replica.RowsRoute, shard), request)
			cancel()
			switch failures = errors.Join(failures, err); {
			case err == nil:
				f.source = host.ID
				return rows, nil
			case control.CodeOf(err) == control.NotFound:
				lost = err
			case exitCode(err) != exitUnavailable:
				return rows, err
			case !errors.Is(err, control.ErrUnreachable):
				mayCome = true
			}
		}
		late := time.Since(began) > f.op.timeout
		switch {
		case lost != nil && (late || !mayCome):
			return rows, lost
		case f.census != nil && f.census.Map.Deleted(shard):
			return rows, control.Errorf(control.NotFound, "it has been merged away")
		case late:
			return rows, withExit(exitUnavailable, errors.Join(fmt.Errorf("gave up after %v", f.op.timeout), failures))
		case !wait.For(ctx, retryPause):
			return rows, errInterrupted
		}
		if err := f.locate(ctx, f.census != nil); err != nil {
			return rows, err
		}
	}
}

// sources returns the hosts that have a shard and answered the census. The last to serve comes first.
func (f *shardsFetch) sources(shard uint16) (hosts []wire.Member) {
	add := func(m wire.Member, answered bool) {
		if m.ID == f.source {
			hosts = slices.Insert(hosts, 0, m)
		} else if answered {
			hosts = append(hosts, m)
		}
	}
	if f.census == nil {
		for _, r := range f.survey {
			add(r.member, r.err == nil && r.member.Stores() && !r.member.Joining())
		}
	} else if s := f.census.Shard(shard); s != nil {
		for _, m := range s.Live.Members.WithStores() {
			add(m, s.Live.Reports[m.ID] != nil)
		}
	}
	return hosts
}
