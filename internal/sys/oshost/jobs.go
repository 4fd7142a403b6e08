package oshost

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// unstarted counts the jobs of every Jobs that wait for the scheduler, since a lane serves many.
var unstarted atomic.Int32

// Jobs is a Runner on goroutines. The zero value is ready.
type Jobs struct {
	mu      sync.Mutex
	running int
	idle    chan struct{} // made by Wait, closed by the last job
}

// Go runs job on a goroutine of its own.
func (j *Jobs) Go(job func()) {
	j.mu.Lock()
	j.running++
	j.mu.Unlock()
	unstarted.Add(1)
	go j.run(job)
}

// Yield lets a job that has not yet started run on the caller's thread. Call it before sleeping: the
// scheduler would otherwise take about 50 us to move the job to another thread.
func Yield() {
	if unstarted.Load() > 0 {
		runtime.Gosched()
	}
}

func (j *Jobs) run(job func()) {
	unstarted.Add(-1)
	defer j.done()
	job()
}

func (j *Jobs) done() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.running--; j.running == 0 && j.idle != nil {
		close(j.idle)
		j.idle = nil
	}
}

// Wait returns once no job is running, counting those that jobs started.
// Unlike a WaitGroup's, it may race with Go.
func (j *Jobs) Wait() {
	j.mu.Lock()
	if j.running == 0 {
		j.mu.Unlock()
		return
	}
	if j.idle == nil {
		j.idle = make(chan struct{})
	}
	idle := j.idle
	j.mu.Unlock()
	<-idle
}
