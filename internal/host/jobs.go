package host

import "sync"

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
	go j.run(job)
}

func (j *Jobs) run(job func()) {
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
