#pragma once

#include <rocksdb/file_system.h>

#include <memory>
#include <string>

#include "bridge.h"

namespace eyewall {

// Takes over the table's handle.
std::unique_ptr<rocksdb::FSRandomAccessFile> NewTableReader(std::string path, const eyewall_table& table);

}  // namespace eyewall
