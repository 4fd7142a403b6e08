// Package dbfs keeps all the files of one RocksDB database in the cluster, so that it can be opened on
// any host. It is the plugin's mode files=all. rocksdb/plugin asks it about every path, on RocksDB's
// threads, and uses the local disk when the answer is paths.ErrLocal.
//
// Each file is a stream, and package catalog lists them. The local folder holds only a guard, which
// keeps RocksDB from using it without the plugin, and package cache's copies of the tables.
//
// An FS is the database's owner between Lock and Unlock (owner.go). At other times it reads through a
// view (view.go), fences nobody and changes nothing.
//
// These rules must hold:
//
//   - A new owner fences the catalog, and then the files that were being written, before RocksDB reads
//     any. Otherwise the old owner could have a write acknowledged that recovery did not see.
//   - Sync returns only once the cluster has the bytes. RocksDB syncs a table before its MANIFEST names
//     it, so no MANIFEST in the cluster names a table that is not.
//   - A stream is written by the owner that made it, and then never again. Any other change makes a new
//     stream. So a cached copy is never out of date, and a paused owner has nothing of its successor's to fence.
//   - After a failed read, an open changes nothing. RocksDB can take an error for the end of a file, or
//     for a missing one, and would then record that what it did not see is gone.
//   - A local database is never dropped in favour of the cluster's, or the reverse, unless the one is
//     known to be a copy of the other. Each may hold writes that the other lacks.
//   - A stream is dropped only after the catalog has lost its file, and no reader claims it.
package dbfs
