// Package engine is the deterministic core of a replica. It takes clients' requests,
// proposes them to the Raft logs, hands committed entries to the applier, and sends
// the answers. The disk, the network and the time are handed in, so the simulator
// runs the same code as a real replica.
//
// An Engine owns meta/, the flashlog, the applier and one group per log. A group is
// a Raft log with the clients' work that waits on it. The Engine runs until it is
// closed or something fails. There is one way to recover: after a failure, or to
// install a checkpoint, its owner opens a new one.
//
// # Threads
//
// A host has one Hardware, whose lanes run the engines of all its shards. An engine has
// a seat on each Lane that serves some of its logs. Each group belongs to one seat, and
// only the thread that polls that lane touches it.
// Lanes share state through atomics and short locks. The lane of log 0 also
// makes the decisions that concern all logs. Whatever blocks runs as a job of the
// host.Runner. The exported methods of Engine may be called from any thread.
//
// # What always holds
//
//   - Writes and linearizable reads are taken only by a replica that leads every
//     log (leadership.go).
//   - All logs get their gangs in the same order (gang.go).
//   - The flashlog is never trimmed past what the store has flushed (trim.go).
//   - If one log has lost state, no log votes until it has rejoined (lost_state.go).
//   - The folder's level rises before the store holds anything of that level (level.go).
//
// To follow a write, read Lane.Poll, then seat.go, writes.go, group.deliver and replies.go.
// Recovery is in open.go.
package engine
