package sim

import (
	"iter"
	"time"
)

// coroutine runs code that blocks, such as the steward's, as a thread of a process. Only one of it and
// the world runs at a time, so a seed still decides everything.
type coroutine struct {
	process *process
	resume  func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool
	// waits counts its waits, so that what would end one cannot end a later one.
	waits int
}

// abandoned is the panic that unwinds a coroutine whose process has ended.
type abandoned struct{}

func (p *process) spawn(code func(*coroutine)) *coroutine {
	c := &coroutine{process: p}
	c.resume, c.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (abandoned{}) {
				panic(cause)
			}
		}()
		c.yield = yield
		code(c)
	})
	p.later(0, func() { c.resume() })
	return c
}

// wait blocks until the function that start is given has been called, or for a timeout unless that is 0.
func (c *coroutine) wait(timeout time.Duration, start func(wake func())) {
	this := c.waits
	resume := func() {
		if c.waits == this {
			c.waits++
			c.resume()
		}
	}
	if timeout != 0 {
		c.process.later(timeout, resume)
	}
	start(func() { c.process.later(0, resume) })
	if !c.yield(struct{}{}) {
		panic(abandoned{})
	}
}
