package host

import "slices"

// Queue is a Runner whose jobs run only when its owner says so, in any order. It is for tests and
// offline tools, on one thread.
type Queue struct{ jobs []func() }

// Go implements Runner.
func (q *Queue) Go(job func()) { q.jobs = append(q.jobs, job) }

// Len returns the number of jobs that wait.
func (q *Queue) Len() int { return len(q.jobs) }

// Run runs the ith oldest job.
func (q *Queue) Run(i int) {
	job := q.jobs[i]
	q.jobs = slices.Delete(q.jobs, i, i+1)
	job()
}

// Drain runs jobs, oldest first, until none is left.
func (q *Queue) Drain() {
	for q.Len() > 0 {
		q.Run(0)
	}
}
