// Package replica runs engines on a real machine. It owns all that the deterministic core is handed.
// A Host is the process: the locked folder, the NVM, the lanes and the control port. It holds one
// Replica for each of its shards, with that shard's logs and store.
//
// A run is one open engine with its store. A replica's supervisor, one goroutine, ends a run when
// the engine fails or needs a checkpoint, and opens the next, so recovery is the only way back from any
// failure. Each lane has a goroutine of its own. Requests to the control port, repair and scrubbing
// run on others, and each counts as a user of the run.
//
// These rules must hold:
//
//   - A replica has at most one run open, and its store's folder is swapped only between runs.
//     Otherwise RocksDB would write into a folder that is being replaced.
//   - A run closes only after its users, lanes and jobs have ended, since they use its store and
//     arena.
//   - A volume that is not mounted is never taken for lost state. A majority that recorded such a
//     loss could never rejoin, though all of its files were whole.
//   - A command fails for damage only if it fails on every replica. Otherwise their stores would
//     differ.
package replica
