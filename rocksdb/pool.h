// What the stores of one host share.
#ifndef EYEWALL_ROCKSDB_POOL_H
#define EYEWALL_ROCKSDB_POOL_H

#include <rocksdb/c.h>

#ifdef __cplusplus
extern "C" {
#endif

// ews_pool holds a block cache. The cache lives until the pool is freed and its last user is closed.
typedef struct ews_pool ews_pool;

ews_pool* ews_pool_new(void);
void ews_pool_free(ews_pool* pool);

// ews_pool_join makes options use the pool's cache, which is that of the first options to join. It
// also sees to it that RocksDB has at least that many threads to flush, and as many to compact.
// Calls must not overlap.
void ews_pool_join(ews_pool* pool, rocksdb_options_t* options, int threads);

#ifdef __cplusplus
}
#endif

#endif
