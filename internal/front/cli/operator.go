package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	retryPause = 50 * time.Millisecond
	// stragglerWait is how long a survey waits for the rest once one replica has answered.
	stragglerWait = 1500 * time.Millisecond
)

// operator talks to the replicas' control ports.
type operator struct {
	*target
	control *control.Client
	// members is the newest membership heard of.
	members wire.Members
	// mapHolder is a host that was seen to have a map of shards, or nil.
	mapHolder *wire.Member
	// shard is the one that calls are about. See inShard.
	shard uint16
}

// operator returns an operator with the client's key.
func (t *target) operator() *operator {
	return &operator{target: t, control: control.NewClient(t.cluster.TLS), members: t.cluster.Members}
}

// admin returns an operator with the admin's key.
func (t *target) admin() (*operator, config.Admin, error) {
	admin, err := config.LoadAdmin(t.path)
	if err != nil {
		return nil, admin, usagef("this command needs %s beside %s: %w", config.AdminKeyFile, config.ClusterFile, err)
	}
	return &operator{target: t, control: control.NewClient(admin.Cluster.TLS), members: t.cluster.Members}, admin, nil
}

// withOperator is withTarget for a command that needs only an operator with the client's key.
func withOperator(cmd *cobra.Command, run func(cmd *cobra.Command, op *operator) error) *cobra.Command {
	return withTarget(cmd, func(cmd *cobra.Command, t *target, _ []string) error {
		op := t.operator()
		defer op.close()
		return run(cmd, op)
	})
}

// withReplicaID is withTarget for an admin's command whose argument names a replica.
func withReplicaID(cmd *cobra.Command, run func(cmd *cobra.Command, op *operator, id uint16) error) *cobra.Command {
	cmd.Args = cobra.ExactArgs(1)
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		id, err := config.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		op, _, err := t.admin()
		if err != nil {
			return err
		}
		defer op.close()
		return run(cmd, op, id)
	})
}

func (o *operator) close() { o.control.Close() }

// stores returns the members that have joined and keep a store.
func (o *operator) stores() []wire.Member {
	return slices.DeleteFunc(o.members.WithStores(), wire.Member.Joining)
}

// retry repeats attempt while the cluster is unavailable, up to the timeout.
func (o *operator) retry(ctx context.Context, attempt func(context.Context) error) error {
	ctx, cancel := o.context(ctx)
	defer cancel()
	var last error
	for {
		err := attempt(ctx)
		if err == nil || exitCode(err) != exitUnavailable {
			return err
		}
		// Keep the earlier error if the deadline cut this attempt short, since that one names the real
		// cause.
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !wait.For(ctx, retryPause) {
			if errors.Is(ctx.Err(), context.Canceled) {
				return errInterrupted
			}
			return fmt.Errorf("gave up after %v: %w", o.timeout, last)
		}
	}
}

var errInterrupted = errors.New("interrupted")

// atLeader retries attempt on whichever replica serves.
func (o *operator) atLeader(ctx context.Context, attempt func(context.Context, report) error) error {
	return o.retry(ctx, func(ctx context.Context) error {
		leader, err := o.surveyUntil(ctx, func(r report) bool { return r.Serving }).leader()
		if err != nil {
			return err
		}
		return attempt(ctx, leader)
	})
}

// report is one member's status, or why there is none.
type report struct {
	status.Replica
	member wire.Member
	err    error
}

// survey has a report for each member, in order of id.
type survey []report

func (o *operator) survey(ctx context.Context) survey {
	return o.surveyUntil(ctx, func(report) bool { return false })
}

// surveyUntil asks all members at once, and any that their answers reveal.
func (o *operator) surveyUntil(ctx context.Context, enough func(report) bool) survey {
	ctx, cancel := o.context(ctx)
	defer cancel()
	answers, pending := make(chan report), 0
	asked, reports := map[uint16][]wire.Member{}, map[uint16][]report{}
	ask := func(m wire.Member) {
		if !slices.ContainsFunc(asked[m.ID], func(a wire.Member) bool { return samePlace(a, m) }) {
			asked[m.ID], pending = append(asked[m.ID], m), pending+1
			go func() { answers <- o.fetchReport(ctx, m) }()
		}
	}
	for _, m := range o.members.List {
		ask(m)
	}
	stragglers := time.AfterFunc(o.timeout, cancel)
	defer stragglers.Stop()
	translated := false
	for ; pending > 0; pending-- {
		r := <-answers
		if reports[r.member.ID] = append(reports[r.member.ID], r); r.err != nil {
			continue
		}
		translated = translated || r.translated()
		if o.adopt(r.Members); r.MapVersion != 0 {
			o.mapHolder = new(shardmap.HostOf(r.member).Member)
		}
		for _, m := range o.members.List {
			ask(m)
			if told, ok := r.Members.Find(m.ID); ok && (told.Generation > m.Generation || !address.Of(m).Valid()) {
				ask(at(m, told))
			}
		}
		if stragglers.Reset(stragglerWait); enough(r) {
			cancel()
		}
	}
	var s survey
	o.members.List = slices.Clone(o.members.List)
	for i, m := range o.members.List {
		r := choose(reports[m.ID], translated)
		o.members.List[i] = at(m, r.member)
		r.ID, r.member = m.ID, o.members.List[i]
		s = append(s, r)
	}
	return s
}

func (o *operator) fetchReport(ctx context.Context, m wire.Member) report {
	if !address.Of(m).Valid() {
		return report{member: m, err: fmt.Errorf("replica %d: %w, since its address is not known yet", m.ID, control.ErrUnreachable)}
	}
	s, err := replica.FetchStatus(ctx, o.control, m)
	if errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("replica %d at %s: %w in time", m.ID, m.ControlAddress(), control.ErrUnreachable)
	}
	return report{Replica: s, member: m, err: err}
}

func (r report) term() uint64 {
	if len(r.Logs) == 0 {
		return 0
	}
	return r.Logs[0].Term
}

// serving returns the replica that serves, if any. One that was deposed may not know yet, so the later term wins.
func (s survey) serving() (leader report) {
	for _, r := range s {
		if r.Serving && r.term() >= leader.term() {
			leader = r
		}
	}
	return leader
}

// leader returns the replica that serves, or says why none does.
func (s survey) leader() (leader report, err error) {
	leader, up := s.serving(), len(s.cluster().Reports)
	if !leader.Serving {
		err = withExit(exitUnavailable, errors.Join(fmt.Errorf("the cluster is unavailable: no leader, and %d of %d replicas answer", up, len(s)), s.down(), s.silences()))
	}
	return leader, err
}

// down returns the errors of the members that gave no status.
func (s survey) down() error {
	var errs []error
	for _, r := range s {
		errs = append(errs, r.err)
	}
	return errors.Join(errs...)
}

// allDown returns an error if no member gave a status.
func (s survey) allDown() error {
	if slices.ContainsFunc(s, func(r report) bool { return r.err == nil }) {
		return nil
	}
	return withExit(exitUnavailable, fmt.Errorf("the cluster is unavailable: no replica answers\n%w", s.down()))
}

// onEach calls f for all members at once, and returns the results in their order.
func onEach[T any](members []wire.Member, f func(wire.Member) (T, error)) ([]T, []error) {
	results, errs := make([]T, len(members)), make([]error, len(members))
	var calls sync.WaitGroup
	for i, m := range members {
		calls.Go(func() { results[i], errs[i] = f(m) })
	}
	calls.Wait()
	return results, errs
}
