// The store's memtables, which take the place of RocksDB's skip lists.
#ifndef EYEWALL_ROCKSDB_MEMTABLE_H
#define EYEWALL_ROCKSDB_MEMTABLE_H

#include <rocksdb/c.h>
#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// ews_memtables makes one database's memtables. It lives as long as the options do.
typedef struct ews_memtables ews_memtables;

ews_memtables* ews_use_memtables(rocksdb_options_t* options, uintptr_t owner);

// ews_write writes a batch, and returns NULL or a message that the caller frees. Calls must not overlap.
// When it could first overwrite an entry it calls the Go function ewsExcludeReaders, and sets *excluded to the answer.
char* ews_write(rocksdb_t* db, ews_memtables* memtables, const char* batch, size_t size, bool* excluded);

#ifdef __cplusplus
}
#endif

#endif
