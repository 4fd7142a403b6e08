package flashlog

import (
	"errors"
	"testing"

	"github.com/eyewall-io/eyewall/internal/flash"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// onDisk is a flashlog in the temporary folder, with one writer.
type onDisk struct {
	rig
	jobs  oshost.Jobs
	wake  chan struct{}
	index uint64
}

func newOnDisk(b *testing.B) *onDisk {
	d := &onDisk{rig: rig{TB: b}, wake: make(chan struct{}, 1)}
	d.cfg = flash.Config{FS: oshost.FS, Dir: b.TempDir(), Runner: &d.jobs, Logs: 1, Notify: func() {
		select {
		case d.wake <- struct{}{}:
		default:
		}
	}}
	d.must(Create(d.cfg))
	d.open()
	b.Cleanup(d.close)
	return d
}

func (d *onDisk) open() {
	l, _, err := Open(d.cfg)
	d.must(err)
	d.flashLog = l.(*flashLog)
}

func (d *onDisk) close() {
	d.must(d.Close())
	d.jobs.Wait()
}

// writer returns a function that appends and submits one record of a size.
func (d *onDisk) writer(size int) func() (ticket uint64) {
	r, spans := newRecord(0, 0, 1, 1, size)
	return func() uint64 {
		for r.Index = d.index + 1; ; <-d.wake {
			if ticket, ok := d.Append(r, spans); ok {
				if d.index++; d.index%256 == 0 {
					d.Trim([]uint64{d.index}, 256<<20)
				}
				d.Submit()
				return ticket
			}
			d.must(errors.Join(d.Err(), d.Stalled()))
		}
	}
}

func BenchmarkOneSmallWrite(b *testing.B) {
	d := newOnDisk(b)
	write := d.writer(100)
	for b.Loop() {
		for ticket := write(); d.Durable() < ticket; <-d.wake {
			d.must(d.Err())
		}
	}
}

func BenchmarkThroughput(b *testing.B) {
	const size = 16 << 10
	write := newOnDisk(b).writer(size)
	b.SetBytes(size)
	for b.Loop() {
		write()
	}
}

func BenchmarkOpen(b *testing.B) {
	d := newOnDisk(b)
	for write := d.writer(1000); d.Size() < 250<<20; {
		write()
	}
	b.SetBytes(d.Size())
	for b.Loop() {
		d.close()
		d.open()
	}
}
