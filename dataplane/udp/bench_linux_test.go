package udp

import (
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/nvm"
)

func threadTime(b *testing.B) time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now); err != nil {
		b.Fatal(err)
	}
	return time.Duration(now.Nano())
}

// BenchmarkTwoFollowers has a leader send to two followers in turn, over loopback. One thread
// runs all three, so its CPU time is the whole cost of a datagram, at both ends.
func BenchmarkTwoFollowers(b *testing.B) {
	for _, load := range []struct {
		name        string
		count, size int
	}{{"lone", 1, 120}, {"4x1KiB", 4, 1040}, {"48x1KiB", 48, 1040}, {"192x1KiB", 192, 1040}, {"44xfull", 44, 1366}} {
		for _, offloads := range []string{"none", "GSO", "GSO+GRO"} {
			b.Run(load.name+"/"+offloads, func(b *testing.B) { replicate(b, load.count, load.size, offloads) })
		}
	}
}

func replicate(b *testing.B, count, size int, offloads string) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var ends [3]end
	for i := range ends {
		ends[i] = openEnd(b, Open, 1, 1024, 1500)
		defer ends[i].Close()
		if offloads != "GSO+GRO" {
			ends[i].withoutOffload(b)
		}
	}
	leader, followers := ends[0], ends[1:]
	leader.Port.(*lane).out.segment = offloads != "none"
	buffers := make([]nvm.Buffer, count)
	leader.arena.Alloc(buffers)
	head, span, packets := make([]byte, 106), make([]nvm.Span, 1), make([]dataplane.Packet, 384)
	began := threadTime(b)
	for b.Loop() {
		for _, buffer := range buffers {
			span[0] = nvm.Span{Buffer: buffer, Data: leader.arena.Bytes(buffer)[:size]}
			for _, f := range followers {
				leader.Send(0, f.addr, head, span)
			}
		}
		leader.Flush()
		for _, f := range followers {
			for due, tries := count, 0; due > 0; tries++ {
				if tries > 1e6 {
					b.Fatalf("%d datagrams were lost", due)
				}
				for _, p := range packets[:f.Receive(packets)] {
					f.arena.Release(p.Buffer)
					due--
				}
			}
		}
	}
	b.ReportMetric(float64(threadTime(b)-began)/float64(b.N*count*len(followers)), "cpu-ns/datagram")
	b.ReportMetric(0, "ns/op")
}
