// The file system under the store: the default one, with three additions for
// table files.
#pragma once

#include <rocksdb/file_system.h>

#include <functional>
#include <mutex>
#include <unordered_set>

namespace eyewall {

// While a ReadWatch exists, it checks every block that its thread reads.
//
// RocksDB 7.8's iterator can drop a read error when it steps into a level's next
// file or over a range tombstone. It then goes on without that level, and shows
// old values. So a scan cannot rely on the iterator's status.
class ReadWatch {
 public:
  ReadWatch();
  ~ReadWatch();
  ReadWatch(const ReadWatch&) = delete;
  ReadWatch& operator=(const ReadWatch&) = delete;

  const rocksdb::Status& status() const { return status_; }

 private:
  friend class TableFile;
  rocksdb::Status status_;
};

class TableFile;

class TableFS : public rocksdb::FileSystemWrapper {
 public:
  // before_table runs before each table file is made, and may forbid that.
  explicit TableFS(std::function<rocksdb::IOStatus()> before_table)
      : FileSystemWrapper(rocksdb::FileSystem::Default()), before_table_(std::move(before_table)) {}

  const char* Name() const override { return "EyewallTableFS"; }

  rocksdb::IOStatus NewRandomAccessFile(const std::string& path, const rocksdb::FileOptions& options,
                                        std::unique_ptr<rocksdb::FSRandomAccessFile>* result,
                                        rocksdb::IODebugContext* debug) override;

  rocksdb::IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                    std::unique_ptr<rocksdb::FSWritableFile>* result,
                                    rocksdb::IODebugContext* debug) override;

  // Reopen points every open handle of path at the file that now has that name.
  rocksdb::IOStatus Reopen(const std::string& path);

 private:
  friend class TableFile;
  const std::function<rocksdb::IOStatus()> before_table_;
  std::mutex mutex_;
  std::unordered_set<TableFile*> open_;
};

}  // namespace eyewall
