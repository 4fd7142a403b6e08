#pragma once

#include <rocksdb/io_status.h>

#include <string>

#include "wal.h"

namespace eyewall {

// clang-format off
#define EYEWALL_WAL_FUNCTIONS(X)                                                \
  X(open) X(close) X(lock) X(unlock) X(recovered) X(read_current)               \
  X(replace_current) X(list) X(stat) X(delete) X(rename) X(truncate) X(create)  \
  X(reopen) X(write) X(truncate_writer) X(close_writer) X(open_reader) X(read)  \
  X(close_reader) X(restamp)
// clang-format on

// The functions of libeyewall.so. It is loaded at the first use of an eyewall://
// URI, and no sooner: a preloaded plugin also reaches every child process, and a
// Go runtime does not survive the fork with which a server becomes a daemon.
struct Library {
#define EYEWALL_DECLARE(name) decltype(&::eyewall_wal_##name) wal_##name = nullptr;
  EYEWALL_WAL_FUNCTIONS(EYEWALL_DECLARE)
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

}  // namespace eyewall
