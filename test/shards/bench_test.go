package shards_test

import (
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/testkit/rig"
)

// BenchmarkSplit fills three hosts with values of 4 KiB, and splits ever less off the right of shard 0.
// Meanwhile a writer on each side of the new boundary makes one put after another. It reports the longest
// that one took in a split: the mean of that, and the worst. Give -benchtime as a count.
func BenchmarkSplit(b *testing.B) {
	for _, megabytes := range []int{200, 2000} {
		b.Run(fmt.Sprint(megabytes, "MB"), func(b *testing.B) {
			c := rig.Start(b, rig.Options{Durability: "disk"})
			db, keys := connect(b, c), megabytes*250
			fill(b, db, keys)
			var sum, worst [2]time.Duration
			for n := 1; b.Loop(); n++ {
				boundary := benchKey(keys - n*keys/100)
				longest := longestPuts(b, db, [2][]byte{benchKey(0), boundary}, func() { c.Must("shard", "split", string(boundary)) })
				b.Log(longest)
				for side := range longest {
					sum[side], worst[side] = sum[side]+longest[side], max(worst[side], longest[side])
				}
			}
			for side, name := range []string{"left", "right"} {
				b.ReportMetric(sum[side].Seconds()*1e3/float64(b.N), name+"-mean-ms")
				b.ReportMetric(worst[side].Seconds()*1e3, name+"-worst-ms")
			}
		})
	}
}

func benchKey(n int) []byte { return fmt.Appendf(nil, "key%09d", n) }

func fill(b *testing.B, db *client.Client, keys int) {
	var pending sync.WaitGroup
	value := make([]byte, 4000)
	for n := range keys {
		_, _ = rand.Read(value)
		pending.Add(1)
		must(b, db.PutAsync(b.Context(), benchKey(n), value, func(err error) {
			if pending.Done(); err != nil {
				b.Error(err)
			}
		}))
	}
	pending.Wait()
}

func longestPuts(b *testing.B, db *client.Client, keys [2][]byte, during func()) (longest [2]time.Duration) {
	var (
		stopped atomic.Bool
		writers sync.WaitGroup
	)
	for side, key := range keys {
		writers.Go(func() {
			for !stopped.Load() {
				began := time.Now()
				if err := db.Put(b.Context(), key, key); err != nil {
					b.Error(err)
					return
				}
				longest[side] = max(longest[side], time.Since(began))
			}
		})
	}
	defer writers.Wait()
	defer stopped.Store(true)
	during()
	return longest
}
