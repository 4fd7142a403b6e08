// Package apply takes committed entries from the lanes to the store, and serves reads
// from it. Its parts each own their state, and are packages of their own:
//
//	order     the committed entries of each log, and which runs next; gangs wait here
//	execute   the entry being executed, and the replicated state (package state)
//	batching  when the open WriteBatch is written, and the write
//	reads     queries that wait for the store, and their answers
//	leases    snapshots at cuts, and pauses for repairs
//	schedule  which jobs to start, and when to poll again
//
// The Applier passes their decisions from one to another, on three kinds of thread:
//
//   - A lane calls Commit, Read and Poll (poll.go). It executes whatever needs no read
//     of the store into the open batch, and answers at once. It never waits for the store.
//   - One working job at a time (write.go) executes the rest, and writes the batch.
//   - A few reading jobs (read.go) answer queries from snapshots of the store.
//
// These must always hold:
//
//   - Replicas that have executed the same entries have the same state. So a gang's
//     fate depends only on committed entries; packages order and ganged say how.
//   - A batch ends between entries, and holds their applied indexes with their changes.
//     A gang counts as one entry. Otherwise a replay after a crash would skip or repeat
//     part of one.
//   - Execution reads the store only when every sealed batch is in it. A change in a
//     batch that is sealed and not yet written can be seen in neither place.
//   - After a failure nothing more is sealed, since the open batch may hold half an entry.
package apply
