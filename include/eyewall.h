/*
 * Eyewall's C library: a client, and an embedded replica.
 *
 * Errors.     A function returns EYEWALL_OK or the reason why not, and then leaves
 *             its outputs zero. eyewall_error_message says more. A write that fails
 *             has had no effect, unless the code is EYEWALL_UNKNOWN_OUTCOME.
 * Ownership.  The library keeps no pointer that it is given. An eyewall_buffer is
 *             the caller's to free. What a visitor gets lasts until it returns.
 * Handles.    They are small values, to be copied freely. One that is zero or
 *             closed gives EYEWALL_CLOSED, never undefined behaviour.
 * Threads.    Any thread may call any function with any handle at any time. A visitor
 *             runs on the calling thread and may call the library, but must return
 *             normally: no longjmp, no C++ exception. After fork, the child must
 *             exec before it uses the library.
 */
#ifndef EYEWALL_H
#define EYEWALL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Errors ---- */

/* Later releases may add codes. */
typedef int eyewall_code;
enum {
  EYEWALL_OK = 0,
  EYEWALL_NOT_FOUND = 1,        /* no such key or stream */
  EYEWALL_CONDITION_FAILED = 2, /* a batch's condition does not hold */
  EYEWALL_FENCED = 3,           /* another writer has taken the stream over */
  EYEWALL_WRONG_OFFSET = 4,     /* the stream is not at the expected offset */
  EYEWALL_TRIMMED = 5,          /* the records, or the changes, are gone */
  EYEWALL_IDLE = 6,             /* eyewall_stream_follow got no record in time */
  EYEWALL_INVALID = 7,          /* a bad argument */
  EYEWALL_TOO_LARGE = 8,        /* over a limit: a key 16 KiB, a value or record 4 MiB, a batch 8 MiB */
  EYEWALL_UNSUPPORTED = 9,      /* an operation of a RocksDB WriteBatch that Eyewall lacks */
  EYEWALL_CLOSED = 10,          /* the handle is not open */
  EYEWALL_UNAVAILABLE = 11,     /* the cluster did not answer in time */
  EYEWALL_UNKNOWN_OUTCOME = 12, /* the write may have taken effect, or may yet */
  EYEWALL_DAMAGED = 13,         /* the data cannot be read; this never means "absent" */
  EYEWALL_FAILED = 14           /* anything else */
};

/* Describes this thread's latest failure. The text lasts until its next one. */
const char *eyewall_error_message(void);

/* ---- Bytes ---- */

/* Borrowed bytes. data may be NULL if size is 0. */
typedef struct {
  const void *data;
  size_t size;
} eyewall_bytes;

/* Borrows a C string, without its NUL. */
static inline eyewall_bytes eyewall_text(const char *text) {
  eyewall_bytes bytes = {text, text ? strlen(text) : 0};
  return bytes;
}

/* Bytes that the caller owns. A NUL, which size does not count, follows them. */
typedef struct {
  char *data;
  size_t size;
} eyewall_buffer;

/* Frees a buffer's bytes and makes it zero. Freeing a zero buffer does nothing. */
void eyewall_buffer_free(eyewall_buffer *buffer);

/* ---- The client ---- */

/* A connection to a cluster. One is enough for a program. Its reads are linearizable. */
typedef struct {
  uint64_t id;
} eyewall_client;

/* Reads a cluster.toml and the client.key beside it, without waiting for the cluster.
 * timeout_ms bounds each call, and each page of a scan or a stream; 0 means 10 s. */
eyewall_code eyewall_client_open(const char *cluster_file, uint32_t timeout_ms, eyewall_client *client);

/* Closes a client. Calls under way, and later ones on its streams, fail. */
eyewall_code eyewall_client_close(eyewall_client client);

/* ---- Keys ---- */

eyewall_code eyewall_put(eyewall_client client, eyewall_bytes key, eyewall_bytes value);

eyewall_code eyewall_get(eyewall_client client, eyewall_bytes key, eyewall_buffer *value);

/* Removes a key, if it exists. */
eyewall_code eyewall_delete(eyewall_client client, eyewall_bytes key);

/* A visitor returns whether to go on. */
typedef bool (*eyewall_pair_visitor)(void *context, eyewall_bytes key, eyewall_bytes value);

/* Visits the keys from `from` up to, but not including, `to`, in order and all from one
 * state. An empty `to` is no bound. */
eyewall_code eyewall_scan(eyewall_client client, eyewall_bytes from, eyewall_bytes to, eyewall_pair_visitor visit,
                          void *context);

/* ---- Expiry ---- */

/* A key with a time to live is absent once that has passed. A put or a delete ends it.
 * ttl_ms is from 1 ms to 100 years. A cluster at level 1 gives EYEWALL_INVALID. */
eyewall_code eyewall_put_with_ttl(eyewall_client client, eyewall_bytes key, eyewall_bytes value, uint64_t ttl_ms);

/* These give an existing key a time to live from now, and remove it. */
eyewall_code eyewall_expire(eyewall_client client, eyewall_bytes key, uint64_t ttl_ms);
eyewall_code eyewall_persist(eyewall_client client, eyewall_bytes key);

/* Gets how long a key has left to live, which is 0 if it does not expire. */
eyewall_code eyewall_ttl(eyewall_client client, eyewall_bytes key, uint64_t *ttl_ms);

/* ---- Streams ---- */

/* A named list of records with offsets 0, 1, 2 and so on. The first append creates it. */
typedef struct {
  uint64_t id;
} eyewall_stream;

/* As the offset of an append: wherever the stream ends. */
#define EYEWALL_ANY_OFFSET UINT64_MAX
/* As the offset to read from: the first record that the stream still holds. */
#define EYEWALL_OLDEST UINT64_MAX

/* Makes a handle, without contacting the cluster. A name has 1 to 1,024 bytes. */
eyewall_code eyewall_stream_open(eyewall_client client, eyewall_bytes name, eyewall_stream *stream);

/* Takes the stream over, creating it if need be. From then on only this handle can
 * append, until another fences it. next, unless NULL, gets the stream's next offset. */
eyewall_code eyewall_stream_fence(eyewall_stream stream, uint64_t *next);

/* Releases the handle, and leaves the stream as it is. */
eyewall_code eyewall_stream_close(eyewall_stream stream);

/* Appends records atomically, on condition that the first gets `offset`.
 * first, unless NULL, gets the offset of the first. */
eyewall_code eyewall_stream_append(eyewall_stream stream, uint64_t offset, const eyewall_bytes *records, size_t count,
                                   uint64_t *first);

typedef bool (*eyewall_record_visitor)(void *context, uint64_t offset, eyewall_bytes record);

/* Visits the records from an offset to where the stream ended when the call began. */
eyewall_code eyewall_stream_read(eyewall_stream stream, uint64_t from, eyewall_record_visitor visit, void *context);

/* Visits the records from an offset on, and waits for more, without polling. It ends when
 * the visitor says so, or with EYEWALL_IDLE after idle_ms without a record; 0 is no limit. */
eyewall_code eyewall_stream_follow(eyewall_stream stream, uint64_t from, uint32_t idle_ms, eyewall_record_visitor visit,
                                   void *context);

typedef struct {
  uint64_t first, next;  /* it holds the records from first up to, but not including, next */
  uint64_t bytes;        /* the sum of their sizes */
  uint64_t reserved[13]; /* zero; later releases may give some a meaning */
} eyewall_stream_info;

eyewall_code eyewall_stream_stat(eyewall_stream stream, eyewall_stream_info *info);

/* Discards the records below an offset. Later records keep their offsets.
 * EYEWALL_OLDEST is not an offset, and gives EYEWALL_INVALID. */
eyewall_code eyewall_stream_trim(eyewall_stream stream, uint64_t before);

/* Has the cluster trim the stream by size and by age. 0 sets no limit. */
eyewall_code eyewall_stream_retain(eyewall_stream stream, uint64_t bytes, uint64_t age_ms);

/* Removes the stream and its records. The handle stays open. */
eyewall_code eyewall_stream_delete(eyewall_stream stream);

typedef bool (*eyewall_stream_visitor)(void *context, eyewall_bytes name, const eyewall_stream_info *info);

/* Visits the streams whose names start with prefix, in order. */
eyewall_code eyewall_list_streams(eyewall_client client, eyewall_bytes prefix, eyewall_stream_visitor visit,
                                  void *context);

/* ---- Batches ---- */

/* Operations on any keys and streams that take effect together or not at all. Once adding
 * one has failed, eyewall_apply fails in the same way, so it is enough to check that. */
typedef struct {
  uint64_t id;
} eyewall_batch;

eyewall_code eyewall_batch_open(eyewall_batch *batch);
eyewall_code eyewall_batch_close(eyewall_batch batch);

eyewall_code eyewall_batch_put(eyewall_batch batch, eyewall_bytes key, eyewall_bytes value);
eyewall_code eyewall_batch_delete(eyewall_batch batch, eyewall_bytes key);
/* The range is as for eyewall_scan. */
eyewall_code eyewall_batch_delete_range(eyewall_batch batch, eyewall_bytes from, eyewall_bytes to);
eyewall_code eyewall_batch_put_with_ttl(eyewall_batch batch, eyewall_bytes key, eyewall_bytes value, uint64_t ttl_ms);
/* These two do nothing if the key is absent. */
eyewall_code eyewall_batch_expire(eyewall_batch batch, eyewall_bytes key, uint64_t ttl_ms);
eyewall_code eyewall_batch_persist(eyewall_batch batch, eyewall_bytes key);
eyewall_code eyewall_batch_if_equal(eyewall_batch batch, eyewall_bytes key, eyewall_bytes value);
eyewall_code eyewall_batch_if_absent(eyewall_batch batch, eyewall_bytes key);
eyewall_code eyewall_batch_append(eyewall_batch batch, eyewall_stream stream, uint64_t offset,
                                  const eyewall_bytes *records, size_t count);

/* Adds the operations of a serialized RocksDB WriteBatch: WriteBatch::Data(), or
 * rocksdb_writebatch_data(). It may hold Put, Delete, SingleDelete and DeleteRange in the
 * default column family. Any other gives EYEWALL_UNSUPPORTED, and the message names it. */
eyewall_code eyewall_batch_add_rocksdb(eyewall_batch batch, eyewall_bytes write_batch);

/* Commits a batch, and leaves it as it is. */
eyewall_code eyewall_apply(eyewall_client client, eyewall_batch batch);

/* ---- Changes ---- */

/* Later releases may add kinds. */
enum {
  EYEWALL_CHANGE_PUT = 1,
  EYEWALL_CHANGE_DELETE = 2,
  EYEWALL_CHANGE_EXPIRE = 3,      /* the key's time to live has run out */
  EYEWALL_CHANGE_DELETE_RANGE = 4 /* from key up to, but not including, end; an empty end is no bound */
};

/* Later releases may add fields at the end. */
typedef struct {
  int kind;
  bool more;     /* the next change is of the same batch, or the same snapshot */
  bool snapshot; /* the key was present at the start */
  eyewall_bytes key, value, end;
  int64_t time_ns;   /* the cluster's time, since 1970 */
  const char *token; /* resumes after this change; of a snapshot, only the last key's does */
} eyewall_change;

typedef bool (*eyewall_change_visitor)(void *context, const eyewall_change *change);

enum {
  EYEWALL_WATCH_SNAPSHOT = 1, /* begin with every key that is present */
  EYEWALL_WATCH_UNTIL_NOW = 2 /* end after the changes that were acknowledged before the call */
};

/* Visits every committed change to the keys that start with prefix, once, in an order that respects
 * causality. It starts after the token `from`, or from now if that is NULL. It succeeds when the visitor
 * says to stop, at the end that EYEWALL_WATCH_UNTIL_NOW sets or, without that flag, after idle_ms
 * without a change; 0 is no limit. resume, unless NULL, then gets the token to go on from.
 * A token that is too old gives EYEWALL_TRIMMED, and a feed that is off EYEWALL_INVALID. */
eyewall_code eyewall_watch(eyewall_client client, eyewall_bytes prefix, const char *from, uint32_t flags,
                           uint32_t idle_ms, eyewall_change_visitor visit, void *context, eyewall_buffer *resume);

/* ---- An embedded replica ---- */

typedef struct {
  uint64_t id;
} eyewall_replica;

/* Locks one of the replica folders that `eyewall init` made, recovers it and starts to
 * serve, on the library's own threads. It does not wait for a leader. */
eyewall_code eyewall_replica_open(const char *dir, eyewall_replica *replica);

/* Makes a client of the replica's cluster, as eyewall_client_open does. It needs no
 * cluster file, may outlive the replica, and is the caller's to close. */
eyewall_code eyewall_replica_client(eyewall_replica replica, uint32_t timeout_ms, eyewall_client *client);

/* Fails, with the reason, if the replica has stopped by itself: it was removed from the
 * cluster, or cannot safely go on. It must still be closed. */
eyewall_code eyewall_replica_check(eyewall_replica replica);

/* Hands over any leadership, makes everything durable on disk, and stops the replica. */
eyewall_code eyewall_replica_close(eyewall_replica replica);

#ifdef __cplusplus
}
#endif

#endif
