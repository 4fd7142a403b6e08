#include "cluster_file_system.hh"

#include <utility>

#include "library.hh"
#include "names.hh"

namespace eyewall {

using rocksdb::IOStatus;

// The local lock is taken on the default file system, because the target may be the other mode.
IOStatus ClusterFileSystem::LockFile(const std::string& path, const rocksdb::IOOptions& io, rocksdb::FileLock** lock,
                                     rocksdb::IODebugContext* dbg) {
  IOStatus status = Default()->LockFile(path, io, lock, dbg);
  if (!status.ok() || BaseName(path) != "LOCK") return status;
  status = ToStatus(Own(DirName(path)), path);
  if (!status.ok()) {
    Default()->UnlockFile(std::exchange(*lock, nullptr), io, dbg).PermitUncheckedError();
    return status;
  }
  std::lock_guard guard(lock_mu_);
  lock_ = *lock;
  pipeline_ = std::make_shared<Pipeline>();
  return status;
}

IOStatus ClusterFileSystem::UnlockFile(rocksdb::FileLock* lock, const rocksdb::IOOptions& io,
                                       rocksdb::IODebugContext* dbg) {
  IOStatus released;
  if (std::lock_guard guard(lock_mu_); lock == lock_) {
    lock_ = nullptr;
    pipeline_ = nullptr;
    released = ToStatus(Disown(), "LOCK");
  }
  IOStatus unlocked = Default()->UnlockFile(lock, io, dbg);
  return released.ok() ? unlocked : released;
}

std::shared_ptr<Pipeline> ClusterFileSystem::pipeline() const {
  std::lock_guard guard(lock_mu_);
  return pipeline_;
}

}  // namespace eyewall
