#pragma once

#include <rocksdb/file_system.h>

#include <functional>
#include <memory>
#include <string>

#include "pipeline.hh"

namespace eyewall {

// Each of these takes over the handle that it is given.

std::unique_ptr<rocksdb::FSWritableFile> NewWalWriter(std::string path, uint64_t writer, uint64_t size,
                                                      const rocksdb::FileOptions& options,
                                                      std::shared_ptr<Pipeline> pipeline);

// For any file but a WAL, whose appends need no order with others.
std::unique_ptr<rocksdb::FSWritableFile> NewDirectWriter(std::string path, uint64_t writer, uint64_t size,
                                                         const rocksdb::FileOptions& options);

// settle runs before each read, so that a process reads what it has written.
std::unique_ptr<rocksdb::FSSequentialFile> NewSequentialReader(std::string path, uint64_t reader,
                                                               std::function<rocksdb::IOStatus()> settle);

std::unique_ptr<rocksdb::FSSequentialFile> NewTextReader(std::string text);

}  // namespace eyewall
