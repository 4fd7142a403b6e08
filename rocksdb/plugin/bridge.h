/*
 * What the plugin calls in libeyewall.so: the packages in internal/front/plugin, behind
 * handles. It is private, and the two libraries must come from one build.
 */
#ifndef EYEWALL_BRIDGE_H
#define EYEWALL_BRIDGE_H

#include "eyewall.h"

/* The symbol version of these functions. Change it whenever they change. */
#define EYEWALL_BRIDGE_VERSION "EYEWALL_PRIVATE_2"

/* Two more eyewall_codes: the path is not the cluster's, so use the local disk; it is, and has no file. */
enum { EYEWALL_PATH_LOCAL = -1, EYEWALL_PATH_ABSENT = -2 };

/* A file that is open for random reads. fd is its copy in the cache, or -1, and lasts as long as handle. */
typedef struct {
  uint64_t handle, size;
  int fd;
  uint32_t salt;
} eyewall_table;

#ifdef __cplusplus
extern "C" {
#endif

/* Package walfs: the mode that keeps only the WAL. */
eyewall_code eyewall_wal_open(const char *uri, uint64_t *fs, bool *all_files);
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
eyewall_code eyewall_wal_open_reader(uint64_t fs, const char *path, uint64_t *reader);

/* Package dbfs: the mode that keeps all files. */
eyewall_code eyewall_db_open(const char *uri, uint64_t *fs);
eyewall_code eyewall_db_close(uint64_t fs);
eyewall_code eyewall_db_lock(uint64_t fs, const char *dir);
eyewall_code eyewall_db_unlock(uint64_t fs);
eyewall_code eyewall_db_name_dir(uint64_t fs, const char *dir, bool for_wal);
bool eyewall_db_owns(uint64_t fs);
bool eyewall_db_has_dir(uint64_t fs, const char *dir);

eyewall_code eyewall_db_list(uint64_t fs, const char *dir, eyewall_buffer *names);
eyewall_code eyewall_db_stat(uint64_t fs, const char *path, uint64_t *size, uint64_t *modified);
eyewall_code eyewall_db_delete(uint64_t fs, const char *path);
eyewall_code eyewall_db_rename(uint64_t fs, const char *from, const char *to);
eyewall_code eyewall_db_link(uint64_t fs, const char *from, const char *to);
eyewall_code eyewall_db_truncate(uint64_t fs, const char *path, uint64_t size);

eyewall_code eyewall_db_create(uint64_t fs, const char *path, uint64_t *writer);
eyewall_code eyewall_db_reopen(uint64_t fs, const char *path, uint64_t *writer, uint64_t *size);
eyewall_code eyewall_db_open_reader(uint64_t fs, const char *path, uint64_t *reader);
eyewall_code eyewall_db_open_table(uint64_t fs, const char *path, eyewall_table *table);
eyewall_code eyewall_db_read_table(uint64_t table, uint64_t offset, char *into, size_t size);
eyewall_code eyewall_db_close_table(uint64_t table);

/* The writers and readers of both. */
eyewall_code eyewall_file_write(uint64_t writer, eyewall_bytes data);
eyewall_code eyewall_file_sync(uint64_t writer);
eyewall_code eyewall_file_truncate(uint64_t writer, uint64_t size);
eyewall_code eyewall_file_close_writer(uint64_t writer);
eyewall_code eyewall_file_read(uint64_t reader, char *into, size_t size, size_t *got);
eyewall_code eyewall_file_close_reader(uint64_t reader);

#ifdef __cplusplus
}
#endif

#endif
