#pragma once

#include <rocksdb/file_system.h>

#include <memory>

namespace eyewall {

// Each of these takes over the handle that it is given.

std::unique_ptr<rocksdb::FileSystem> NewWalFileSystem(uint64_t fs);

// What the cluster does not keep goes to others, which can read a database that has yet to switch from the other mode.
std::unique_ptr<rocksdb::FileSystem> NewDbFileSystem(uint64_t fs, std::shared_ptr<rocksdb::FileSystem> others);

}  // namespace eyewall
