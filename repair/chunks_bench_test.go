package repair

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
	"github.com/eyewall-io/eyewall/rocksdb"
)

// spent returns the process's CPU time in milliseconds, and the bytes that it has written.
func spent(b *testing.B) (ms, written float64) {
	var u syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
	return float64(u.Utime.Nano()+u.Stime.Nano()) / 1e6, float64(u.Oublock) * 512
}

// BenchmarkStreams appends b.N MB in batches of 250 kB, flushes, and reads it all back.
func BenchmarkStreams(b *testing.B) {
	for _, shape := range []struct{ streams, chunk int }{{4, 31_250}, {1000, 1000}} {
		for _, upgraded := range []bool{false, true} {
			b.Run(fmt.Sprintf("streams=%d/chunk=%d/files=%v", shape.streams, shape.chunk, upgraded), func(b *testing.B) {
				benchmarkStreams(b, shape.streams, shape.chunk, upgraded)
			})
		}
	}
}

func benchmarkStreams(b *testing.B, streams, chunk int, upgraded bool) {
	const mb = 1_000_000
	dir := b.TempDir()
	must(b, rocksdb.Create(rocks.Config{Dir: dir}))
	s, err := Open(rocks.MenderConfig{Dir: dir})
	must(b, err)
	defer func() { must(b, s.Close()) }()
	if upgraded {
		s.Upgrade()
	}
	noise := make([]byte, mb)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // never fails

	var batch store.Batch
	startMs, startWritten := spent(b)
	for n := range b.N * mb / chunk {
		k := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(nil, uint16(n%streams)), uint64(n))
		if batch.Put(store.Streams, k, noise[n*chunk%mb:][:chunk]); (n+1)*chunk%(mb/4) == 0 {
			must(b, s.Write(&batch))
			batch.Reset()
		}
	}
	must(b, s.Flush())
	appendedMs, written := spent(b)
	read := 0
	must(b, s.Scan(store.Streams, nil, nil, func(_, value []byte) bool {
		read += len(value)
		return true
	}))
	if read != b.N*mb {
		b.Fatalf("read %d bytes", read)
	}
	readMs, _ := spent(b)
	b.ReportMetric((appendedMs-startMs)/float64(b.N), "append-cpu-ms/MB")
	b.ReportMetric((written-startWritten)/float64(read), "written/byte")
	b.ReportMetric((readMs-appendedMs)/float64(b.N), "read-cpu-ms/MB")
}
