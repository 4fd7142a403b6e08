package apply

import (
	"bytes"
	"cmp"

	"github.com/eyewall-io/eyewall/internal/core/apply/reads"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// noToken goes with an answer that saw nothing.
var noToken wire.Vector

// Read takes a query, or reports that there are too many.
func (a *Applier) Read(request Read) bool {
	r, err := reads.Parse(&request, a.cfg.Logs)
	if err != nil {
		a.send(&request, reads.Result{Status: wire.StatusInvalid, Data: []byte(err.Error())})
		return true
	}
	admission := a.scheduler.AdmitRead(r, a.Err() == nil)
	if admission == reads.AlreadyParked {
		a.send(&request, reads.Result{Status: wire.StatusParked})
	}
	return admission != reads.Refused
}

// runReads is the job that serves some ready reads.
func (a *Applier) runReads() {
	job := a.scheduler.TakeReads()
	var early []*reads.Read
	if len(job.Reads) > 0 && a.Err() == nil {
		early = a.server.Serve(job.Reads, func(r *reads.Read, result reads.Result) { a.parkOrAnswer(r, job, result) })
	}
	a.scheduler.FinishReads(job, early)
	a.wake()
}

func (a *Applier) parkOrAnswer(r *reads.Read, job reads.Job, result reads.Result) {
	if result.MayPark {
		status, tell := a.scheduler.ParkRead(r, job)
		if !tell {
			return
		}
		if status != wire.StatusDone {
			result.Status, result.Data = status, nil
		}
	}
	a.answerRead(r, result)
}

func (a *Applier) answerRead(r *reads.Read, result reads.Result) {
	if result.Status != wire.StatusParked {
		a.scheduler.ForgetRead(r)
	}
	a.send(&r.Request, result)
}

func (a *Applier) send(to *Read, result reads.Result) {
	answer := wire.Answer{Status: result.Status, Log: to.Origin.Log, ID: to.ID, Aux: result.Time, Data: result.Data}
	a.cfg.Answer(to.Origin, answer, cmp.Or(result.Token, &noToken))
	if len(result.Data) >= wire.PageBytes/4 {
		a.cfg.Notify() // the lane can send this one while the job reads the next
	}
}

// askMachine queries the Machine between its commands, and raises token to cover them.
func (a *Applier) askMachine(query []byte, token *wire.Vector) []byte {
	a.exec.Lock()
	defer a.exec.Unlock() // the job's end wakes any lane that this turned away
	token.Merge(a.executor.CausalPast())
	return bytes.Clone(a.cfg.Machine.Query(query))
}
