package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
)

const loadProgressEvery = 200 * time.Millisecond

// load keeps count of a run of pipelined writes. The first to fail stops the rest.
type load struct {
	ctx        context.Context
	stop       context.CancelCauseFunc
	out        io.Writer
	verb, noun string
	shown      chan struct{} // closed when progress has left the screen

	mu                                     sync.Mutex
	idle                                   sync.Cond
	pending, written, unknown, bytesQueued int
}

func startLoad(cmd *cobra.Command, verb, noun string) *load {
	l := &load{out: cmd.ErrOrStderr(), verb: verb, noun: noun, shown: make(chan struct{})}
	l.ctx, l.stop = context.WithCancelCause(cmd.Context())
	l.idle.L = &l.mu
	go l.showProgress()
	return l
}

func (l *load) showProgress() {
	defer close(l.shown)
	if !isTerminal(l.out) {
		return
	}
	const clearLine = "\r\x1b[K"
	ticker := time.NewTicker(loadProgressEvery)
	defer ticker.Stop()
	for start, last := time.Now(), 0; ; {
		select {
		case <-l.ctx.Done():
			if last > 0 {
				fmt.Fprint(l.out, clearLine)
			}
			return
		case <-ticker.C:
		}
		l.mu.Lock()
		written, size := l.written, l.bytesQueued
		l.mu.Unlock()
		if written != last {
			last = written
			fmt.Fprintf(l.out, "%s%s %d %s, %.1f MiB, %.0f/s", clearLine, l.verb, written, l.noun, float64(size)/(1<<20), float64(written)/time.Since(start).Seconds())
		}
	}
}

// submit runs start, which must queue one write under l.ctx with l.done as its callback.
func (l *load) submit(size int, start func() error) error {
	l.mu.Lock()
	if l.ctx.Err() != nil {
		l.mu.Unlock()
		return context.Cause(l.ctx)
	}
	l.pending++
	l.bytesQueued += size
	l.mu.Unlock()
	err := start()
	if err != nil {
		l.settle(err)
	}
	return err
}

func (l *load) done(err error) {
	if err != nil {
		l.stop(err)
	}
	l.settle(err)
}

func (l *load) settle(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.written++
	} else if errors.Is(err, client.ErrUnknownOutcome) {
		l.unknown++
	}
	if l.pending--; l.pending == 0 {
		l.idle.Broadcast()
	}
}

// finish waits for the writes under way, and reports on the run, which the input ended with err.
func (l *load) finish(err error) error {
	l.mu.Lock()
	for l.pending > 0 {
		l.idle.Wait()
	}
	if l.ctx.Err() != nil {
		err = context.Cause(l.ctx)
	}
	l.stop(nil)
	summary := fmt.Sprintf("%s %s: %d", l.noun, l.verb, l.written)
	if l.unknown > 0 {
		summary += fmt.Sprintf(", and %d more whose outcome is unknown", l.unknown)
	}
	l.mu.Unlock()
	<-l.shown
	if err != nil {
		return fmt.Errorf("%w (%s)", err, summary)
	}
	fmt.Fprintln(l.out, summary)
	return nil
}
