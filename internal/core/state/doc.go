// Package state is Raft's replicated state machine. It executes committed requests on keys,
// streams and a custom Machine, each exactly once, and answers queries from a store.
//
// A State owns the open batch, the sessions, and caches of the store. It is used by one
// thread at a time, a lane or a job of package apply. A View only reads, on any job.
//
// What is stored and answered must be a function of the logs alone, or replicas would
// differ. It must not depend on where batches end, on restarts, on what is cached, on
// how logs are interleaved, on the order of a map, or on any clock but the entries' times.
//
// While the feed is on, all that a command adds to the batch goes into it too, except the bookkeeping
// that carried lists. See feed_capture.go.
//
// A request is a list of operations. A chain of them is a command, which is all or nothing.
//
// # Adding an operation
//
//  1. In wire/ops.go, give it the last Code and a row in shapes, which says what fields
//     it has and whether it is for writes or queries. That is all that it needs to be
//     encoded, checked and sent to the right logs. Pin its number in wire/format_test.go.
//  2. See that Code.Level returns, for a write, a level that no release yet supports. An
//     older replica would refuse what the others execute. Below that level, wire.CheckWrite
//     refuses the op on every replica. See "Levels" in docs/formats.md.
//  3. Execute it. A query is a case in View.answer. A write that never reads, fails or has
//     a result goes in blindOps and writeBlind, and runs on a lane. Any other write is a
//     case in stepKey, which reads its key, or else in step. stepKey sees an empty value
//     unless bytesNeeded has a case for the op too.
//  4. Add a method to package client. For a write above level 1, it gets the level from
//     readSettings and fails with Level.Require. To test that, format a cluster with
//     replica.FormatAt. Then run `go test ./test/compat/api -record`.
//  5. In apply/model_test.go, add a case to the model, and the code to keyCodes or streamCodes.
//     The clusters there are at level 1 until they commit a cut with Level.AppendItem.
//
// A write has four rules, and increment is a short example:
//
//   - It reads only through State.read, and sees the open batch before the store. Then a
//     replica with a damaged store can get the same result from a peer.
//   - It reports a client's mistake as a wire.Result, before it has changed anything.
//     An error stops the replica, and would stop every other at the same entry.
//   - If it changes something and returns Data, it first checks that the Data fits in
//     wire.MaxResults with the results so far, and else returns TooLarge. State.run checks
//     only afterwards, and does not take back an op that is a command by itself.
//   - A failed command takes back the batch, the streams and the counts. An op with any
//     other effect that must not outlast a failure needs the trait "alone" in its shape.
package state
