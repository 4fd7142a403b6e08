package faults_test

import (
	"errors"
	"fmt"
	"strconv"
	"testing"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// etcd 13766. The flushes race with the kills, so that RocksDB is left at every stage.
func TestKillsUnderIncrementsKeepTheTotalExact(t *testing.T) {
	t.Parallel()
	for _, o := range []rig.Options{{Replicas: 1, Durability: "disk"}, {Replicas: 1, Durability: "memory"}, {Replicas: 3, Durability: "memory"}, {Replicas: 5, Durability: "disk"}} {
		t.Run(fmt.Sprint(o.Replicas, "/", o.Durability), func(t *testing.T) {
			t.Parallel()
			o.Tuning = small
			c := start(t, o)
			load := c.startLedger()
			for round := range rig.Scale(4, 60) {
				victims, leader := c.IDs(), c.WaitLeader()
				minority := round%2 == 1 && o.Replicas > 1
				if minority {
					victims = append([]int{leader}, c.Followers(leader)[:o.Replicas/2-1]...)
				}
				flush := rig.Spawn(t, c.Command("flush"))
				load.advance()
				c.Kill(victims...)
				flush.Kill()
				if minority {
					load.advance()
				}
				for _, id := range victims {
					c.Start(id)
				}
				load.advance()
			}
			load.finish()
		})
	}
}

// RocksDB 11148. With no peer and the log trimmed, only RocksDB can have kept the record.
func TestAKillAfterAFlushKeepsTheQuietFamily(t *testing.T) {
	t.Parallel()
	c := start(t, rig.Options{Replicas: 1, Logs: 1, Tuning: small})
	quiet := c.db.Stream("quiet")
	for round := range uint64(3) {
		var b client.Batch
		b.Increment([]byte("rounds"), 1)
		b.AppendAt(quiet, round, []byte("record"))
		_, err := c.db.Apply(t.Context(), &b)
		check(t, err)
		index := c.report(1).Logs[0].Last
		intact := c.fill(1 << 20)
		rig.Eventually(t, "the record's entry to be trimmed", func() bool {
			c.Must("flush", patience)
			return c.report(1).Logs[0].First > index
		})
		c.Kill(1)
		c.StartAll()

		intact()
		var records uint64
		for _, err := range quiet.Read(t.Context(), 0) {
			check(t, err)
			records++
		}
		rounds, err := c.db.Get(t.Context(), []byte("rounds"))
		if err != nil || records != round+1 || string(rounds) != strconv.FormatUint(records, 10) {
			t.Fatalf("after %d batches there are %d records, and the key is %q (%v)", round+1, records, rounds, err)
		}
	}
}

// RocksDB 3145. Nobody asks for a flush here.
func TestAnIdleLogAndAQuietFamilyPinNoSpace(t *testing.T) {
	t.Parallel()
	// After a slow flush it keeps six files of 16 MiB: the current one, the next, and four to recycle.
	const written, bound = 128 << 20, 6 * 16 << 20
	c := start(t, rig.Options{Replicas: 1, Tuning: append([]string{`flashlog = "8MiB"`}, small...)})
	idle := c.db.Stream(string(keyOn(0, "idle")))
	_, err := idle.Append(t.Context(), []byte("only"))
	check(t, err)
	index := c.report(1).Logs[0].Last

	// These bytes never fill a memtable, so RocksDB has no reason of its own to flush.
	busy, value := keyOn(1, "busy"), blob()
	var b client.Batch
	b.IfPresent(busy)
	b.Put(busy, value)
	for range written / blobSize {
		_, err := c.db.Apply(t.Context(), &b)
		if !errors.Is(err, client.ErrConditionFailed) {
			t.Fatal(err)
		}
	}
	rig.Eventually(t, "the idle log to be trimmed", func() bool { return c.report(1).Logs[0].First > index })
	rig.Eventually(t, "the flashlog's files to go", func() bool { return diskUse(c.path(1, "flashlog")) <= bound })
	c.Kill(1)
	c.StartAll()
	if info, err := idle.Info(t.Context()); err != nil || info.Next != 1 {
		t.Fatalf("the idle stream is %+v (%v)", info, err)
	}
}
