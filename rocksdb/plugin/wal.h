/*
 * What the plugin calls in libeyewall.so: internal/walfs, behind handles. It is
 * private, and the two libraries must come from one build.
 */
#ifndef EYEWALL_WAL_H
#define EYEWALL_WAL_H

#include "eyewall.h"

/* The symbol version of these functions. Change it whenever they change. */
#define EYEWALL_WAL_VERSION "EYEWALL_PRIVATE_1"

/* One more eyewall_code: the path is not the cluster's, so use the local disk. */
enum { EYEWALL_WAL_LOCAL = -1 };

#ifdef __cplusplus
extern "C" {
#endif

eyewall_code eyewall_wal_open(const char *uri, uint64_t *fs);
eyewall_code eyewall_wal_close(uint64_t fs);
eyewall_code eyewall_wal_lock(uint64_t fs, const char *dir);
eyewall_code eyewall_wal_unlock(uint64_t fs);
eyewall_code eyewall_wal_recovered(uint64_t fs);
eyewall_code eyewall_wal_read_current(uint64_t fs, const char *path, eyewall_buffer *text);
eyewall_code eyewall_wal_replace_current(uint64_t fs, const char *from, const char *to);
eyewall_code eyewall_wal_restamp(uint64_t fs, const char *dir);

/* names gets each name followed by a slash. */
eyewall_code eyewall_wal_list(uint64_t fs, const char *dir, eyewall_buffer *names);
eyewall_code eyewall_wal_stat(uint64_t fs, const char *path, uint64_t *size, uint64_t *modified);
eyewall_code eyewall_wal_delete(uint64_t fs, const char *path);
eyewall_code eyewall_wal_rename(uint64_t fs, const char *from, const char *to);
eyewall_code eyewall_wal_truncate(uint64_t fs, const char *path, uint64_t size);

eyewall_code eyewall_wal_create(uint64_t fs, const char *path, bool is_wal, uint64_t *writer);
eyewall_code eyewall_wal_reopen(uint64_t fs, const char *path, uint64_t *writer, uint64_t *size);
eyewall_code eyewall_wal_write(uint64_t writer, eyewall_bytes data);
eyewall_code eyewall_wal_truncate_writer(uint64_t writer, uint64_t size);
eyewall_code eyewall_wal_close_writer(uint64_t writer);

eyewall_code eyewall_wal_open_reader(uint64_t fs, const char *path, uint64_t *reader);
eyewall_code eyewall_wal_read(uint64_t reader, char *into, size_t size, size_t *got);
eyewall_code eyewall_wal_close_reader(uint64_t reader);

#ifdef __cplusplus
}
#endif

#endif
