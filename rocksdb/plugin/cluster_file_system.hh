#pragma once

#include <rocksdb/file_system.h>

#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "bridge.h"
#include "pipeline.hh"

namespace eyewall {

// What both modes share. RocksDB takes its lock on a folder to write, and never to read, so that lock
// begins and ends the ownership of the database, and the WAL's pipeline with it.
class ClusterFileSystem : public rocksdb::FileSystemWrapper {
 public:
  using FileSystemWrapper::FileSystemWrapper;

  const char* Name() const override { return "eyewall"; }

  rocksdb::IOStatus LockFile(const std::string& path, const rocksdb::IOOptions& io, rocksdb::FileLock** lock,
                             rocksdb::IODebugContext* dbg) override;

  rocksdb::IOStatus UnlockFile(rocksdb::FileLock* lock, const rocksdb::IOOptions& io,
                               rocksdb::IODebugContext* dbg) override;

  // The wrapper's own would ask only the local disk.
  rocksdb::IOStatus GetChildrenFileAttributes(const std::string& dir, const rocksdb::IOOptions& io,
                                              std::vector<rocksdb::FileAttributes>* files,
                                              rocksdb::IODebugContext* dbg) override {
    return FileSystem::GetChildrenFileAttributes(dir, io, files, dbg);
  }

 protected:
  virtual eyewall_code Own(const std::string& dir) = 0;
  virtual eyewall_code Disown() = 0;

  // Null unless the database is open for writing.
  std::shared_ptr<Pipeline> pipeline() const;

 private:
  mutable std::mutex lock_mu_;
  rocksdb::FileLock* lock_ = nullptr;
  std::shared_ptr<Pipeline> pipeline_;
};

}  // namespace eyewall
