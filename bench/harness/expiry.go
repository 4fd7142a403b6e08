package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/eyewall-io/eyewall/bench/report"
	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/core/status"
	"github.com/eyewall-io/eyewall/internal/front/bench"
	"github.com/eyewall-io/eyewall/internal/inhouse"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

const (
	// keysPerMB turns --store into a number of keys, which is a million by default.
	keysPerMB    = 500
	loggedTarget = 2000.0 // ms
)

// massExpiry gives many keys one deadline, and times other writers while the cluster deletes them.
func massExpiry(l *lab) error {
	keys, c := int(l.storeMB)*keysPerMB, l.cluster(cluster{durability: disk})
	if err := c.start(); err != nil {
		return err
	}
	db, err := c.connect()
	if err != nil {
		return err
	}
	defer db.Close()

	// A first fill shows how far off the deadline must be.
	began := time.Now()
	if err := fillUntil(l, db, keys/10, began.Add(time.Hour)); err != nil {
		return err
	}
	deadline := time.Now().Add(20*time.Since(began) + 3*time.Second)
	if err := fillUntil(l, db, keys, deadline); err != nil {
		return err
	}
	if time.Until(deadline) < splitMargin {
		return errors.New("the keys began to expire before all were written")
	}
	wait.For(l.ctx, time.Until(deadline)-splitMargin)
	var took time.Duration
	longest, err := l.longestPut(db, keys/2, keys, func() error {
		err := c.awaitExpired(keys)
		took = time.Since(deadline)
		return err
	})
	if err != nil {
		return err
	}
	calm, err := l.longestPut(db, keys/2, keys, func() error { wait.For(l.ctx, took); return nil })
	if err != nil {
		return err
	}
	l.verdict(report.Verdict{
		Work:    fmt.Sprintf("the longest put while %d keys expire at once, disk mode", keys),
		Ours:    report.Number(l.found.Read("ms of the longest put", ms(longest))) + " ms",
		Against: fmt.Sprintf("with no expiry, %s ms", report.Number(l.found.Read("ms of the longest put with no expiry", ms(calm)))),
		Result:  fmt.Sprintf("all deleted in %s s", report.Number(l.found.Read("s until all were deleted", took.Seconds()))),
		Target:  fmt.Sprintf("under %g ms", pauseTarget), Status: report.Judge(ms(longest) < pauseTarget),
	})
	return errors.Join(loneExpiry(l, c, db, keys), c.servers.alive())
}

// loneExpiry times the deletion of one more key on the idle cluster.
func loneExpiry(l *lab, c *cluster, db *client.Client, before int) error {
	deadline := time.Now().Add(time.Second)
	if err := fillUntil(l, db, 1, deadline); err != nil {
		return err
	}
	wait.For(l.ctx, time.Until(deadline))
	if err := c.awaitExpired(before + 1); err != nil {
		return err
	}
	late := l.found.Read("ms from a deadline until status counted its key", ms(time.Since(deadline)))
	l.verdict(report.Verdict{
		Work: "from a deadline until every replica's status counts the deletion, idle", Ours: report.Number(late) + " ms",
		Target: fmt.Sprintf("under %g ms", loggedTarget), Status: report.Judge(late < loggedTarget),
	})
	return nil
}

func fillUntil(l *lab, db *client.Client, keys int, deadline time.Time) error {
	const perBatch = 4000
	var b client.Batch
	for i, value := 0, make([]byte, 100); i < keys; i++ {
		if inhouse.Extras(db).PutUntil(&b, bench.Key(i), value, deadline); b.Len() == perBatch || i == keys-1 {
			if _, err := db.Apply(l.ctx, &b); err != nil {
				return err
			}
			b.Reset()
		}
	}
	return nil
}

func (c *cluster) awaitExpired(keys int) error {
	return c.servers.await(c.lab.ctx, "the expired keys to be deleted", func() bool {
		wait.For(c.lab.ctx, 100*time.Millisecond) // each status costs a process
		s, err := c.status()
		return err == nil && !slices.ContainsFunc(s.Replicas, func(r status.Replica) bool { return r.ExpiredKeys < uint64(keys) })
	})
}
