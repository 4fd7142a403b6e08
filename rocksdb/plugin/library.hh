#pragma once

#include <rocksdb/io_status.h>

#include <string>
#include <vector>

#include "bridge.h"

namespace eyewall {

// clang-format off
#define EYEWALL_FUNCTIONS(X)                                                                        \
  X(wal_open) X(wal_close) X(wal_lock) X(wal_unlock) X(wal_recovered) X(wal_read_current)           \
  X(wal_replace_current) X(wal_restamp) X(wal_list) X(wal_stat) X(wal_delete) X(wal_rename)         \
  X(wal_truncate) X(wal_create) X(wal_reopen) X(wal_open_reader)                                    \
  X(db_open) X(db_close) X(db_lock) X(db_unlock) X(db_name_dir) X(db_list) X(db_stat) X(db_delete)  \
  X(db_rename) X(db_link) X(db_truncate) X(db_create) X(db_reopen) X(db_open_reader)                \
  X(db_open_table) X(db_read_table) X(db_close_table) X(db_owns) X(db_has_dir)                      \
  X(file_write) X(file_sync) X(file_truncate) X(file_close_writer) X(file_read) X(file_close_reader)
// clang-format on

// The functions of libeyewall.so. It is loaded at the first use of an eyewall://
// URI, and no sooner: a preloaded plugin also reaches every child process, and a
// Go runtime does not survive the fork with which a server becomes a daemon.
struct Library {
#define EYEWALL_DECLARE(name) decltype(&::eyewall_##name) name = nullptr;
  EYEWALL_FUNCTIONS(EYEWALL_DECLARE)
#undef EYEWALL_DECLARE
  decltype(&::eyewall_error_message) error_message = nullptr;
  decltype(&::eyewall_buffer_free) buffer_free = nullptr;

  // Why the functions cannot be used, if they cannot.
  std::string failure;
};

const Library& Lib();

// Every failure is an IOError: RocksDB takes NotFound and Corruption as facts about the WAL.
rocksdb::IOStatus ToStatus(eyewall_code code, const std::string& path);

// Returns a buffer's contents, and frees it.
std::string Take(eyewall_buffer* buffer);

// Take, for a listing.
std::vector<std::string> TakeNames(eyewall_buffer* buffer);

}  // namespace eyewall
