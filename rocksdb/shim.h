// What the store needs beyond RocksDB's C API. A function that returns char*
// returns NULL or a message that the caller frees.
#ifndef EYEWALL_ROCKSDB_SHIM_H
#define EYEWALL_ROCKSDB_SHIM_H

#include <rocksdb/c.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum { EWS_FILES_CHANGED, EWS_MEMTABLE_SEALED, EWS_COMPACTION_DAMAGED, EWS_FAILED } ews_event;

// ews_hooks watches one database's background work and table files.
typedef struct ews_hooks ews_hooks;

// ews_attach adds hooks to options. They report to the Go functions ewsEvent and
// ewsBeforeTable, and must be freed after the database is closed.
ews_hooks* ews_attach(rocksdb_options_t* options, const char* dir, uintptr_t owner);
void ews_detach(ews_hooks* hooks);

// ews_reopen makes the database read the file that is now at path.
char* ews_reopen(ews_hooks* hooks, const char* path);

char* ews_flush(rocksdb_t* db, rocksdb_column_family_handle_t** families, size_t count, bool wait);
char* ews_compact(rocksdb_t* db, rocksdb_column_family_handle_t* family);
// ews_sink helps the writes up to a sequence number towards the family's last level,
// and returns whether they are all there. They must have been flushed.
bool ews_sink(rocksdb_t* db, rocksdb_column_family_handle_t* family, uint64_t through);
char* ews_set_options(rocksdb_t* db, rocksdb_column_family_handle_t* family, const char* options);
char* ews_verify(rocksdb_t* db);

// ews_scan is an iterator that crosses into Go a page at a time.
typedef struct ews_scan ews_scan;

// ews_page holds { key length u32 | value length u32 | key | value }..., in the
// host's byte order. The pairs are good even if an error follows them.
typedef struct {
  const char* data;
  size_t size;
  int done;
  char* error;
} ews_page;

// A NULL snapshot is the present state; an empty to is no bound.
ews_scan* ews_scan_open(rocksdb_t* db, rocksdb_column_family_handle_t* family, const rocksdb_snapshot_t* snapshot,
                        const char* from, size_t from_size, const char* to, size_t to_size);
ews_page ews_scan_next(ews_scan* scan, size_t max_pairs);
// ews_scan_find_entity moves a new scan to the first key whose value a page would
// show only in part, because it has named columns. The page holds that key alone.
ews_page ews_scan_find_entity(ews_scan* scan);
void ews_scan_close(ews_scan* scan);

#ifdef __cplusplus
}
#endif

#endif
