// The FileSystem that keeps only the WAL in the cluster. It puts each path that looks like a WAL file to
// internal/front/plugin/walfs, which holds the rules, and leaves all else to the local disk.

#include <rocksdb/file_system.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <utility>

#include "cluster_file_system.hh"
#include "file_systems.hh"
#include "files.hh"
#include "library.hh"
#include "names.hh"

namespace eyewall {
namespace {

using rocksdb::FileOptions;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using std::string;

class WalFileSystem final : public ClusterFileSystem {
 public:
  explicit WalFileSystem(uint64_t fs) : ClusterFileSystem(FileSystem::Default()), fs_(fs) {}

  ~WalFileSystem() override { Lib().wal_close(fs_); }

  // The mark tells a new WAL file, in whatever wal_dir, from a checkpoint's copy of one.
  // An EnvWrapper drops the mark, so the folder is noted too.
  FileOptions OptimizeForLogWrite(const FileOptions& options, const rocksdb::DBOptions& db) const override {
    FileOptions marked = target()->OptimizeForLogWrite(options, db);
    marked.io_options.type = rocksdb::IOType::kWAL;
    if (pipeline() && !db.wal_dir.empty()) {
      std::lock_guard guard(mu_);
      wal_dir_ = db.wal_dir + "/";
    }
    return marked;
  }

  IOStatus NewWritableFile(const string& path, const FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* dbg) override {
    if (IsOptionsFile(path)) {
      if (IOStatus status = Restamp(path); !status.ok()) return status;
    }
    const bool is_wal = options.io_options.type == rocksdb::IOType::kWAL || InWalDir(path);
    uint64_t writer = 0;
    IOStatus status = Route(
        path, [&] { return Lib().wal_create(fs_, path.c_str(), is_wal, &writer); },
        [&] { return target()->NewWritableFile(path, options, file, dbg); });
    if (writer != 0) *file = NewWalWriter(path, writer, 0, options, pipeline());
    return status;
  }

  IOStatus ReopenWritableFile(const string& path, const FileOptions& options,
                              std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* dbg) override {
    uint64_t writer = 0, size = 0;
    IOStatus status = Route(
        path, [&] { return Lib().wal_reopen(fs_, path.c_str(), &writer, &size); },
        [&] {
          return LooksLikeWal(path) && target()->FileExists(path, options.io_options, dbg).IsNotFound()
                     ? NewWritableFile(path, options, file, dbg)
                     : target()->ReopenWritableFile(path, options, file, dbg);
        });
    if (writer != 0) *file = NewWalWriter(path, writer, size, options, pipeline());
    return status;
  }

  // A stream has no blocks that would be worth keeping.
  IOStatus ReuseWritableFile(const string& path, const string& old_path, const FileOptions& options,
                             std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* dbg) override {
    if (!LooksLikeWal(path)) return target()->ReuseWritableFile(path, old_path, options, file, dbg);
    IOStatus status = DeleteFile(old_path, options.io_options, dbg);
    return status.ok() ? NewWritableFile(path, options, file, dbg) : status;
  }

  IOStatus NewSequentialFile(const string& path, const FileOptions& options,
                             std::unique_ptr<rocksdb::FSSequentialFile>* file, IODebugContext* dbg) override {
    const auto local = [&] { return target()->NewSequentialFile(path, options, file, dbg); };
    if (BaseName(path) == "CURRENT") {
      eyewall_buffer text{};
      const eyewall_code code = Lib().wal_read_current(fs_, path.c_str(), &text);
      if (code == EYEWALL_OK) *file = NewTextReader(Take(&text));
      return code == EYEWALL_PATH_LOCAL ? local() : ToStatus(code, path);
    }
    uint64_t reader = 0;
    IOStatus status = Route(
        path, [&] { return Lib().wal_open_reader(fs_, path.c_str(), &reader); }, local);
    if (reader != 0) *file = NewSequentialReader(path, reader, [p = pipeline()] { return p ? p->Drain() : IOStatus::OK(); });
    return status;
  }

  IOStatus NewRandomAccessFile(const string& path, const FileOptions& options,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* file, IODebugContext* dbg) override {
    return LocalOnly(path, [&] { return target()->NewRandomAccessFile(path, options, file, dbg); });
  }

  // A checkpoint copies what it cannot link.
  IOStatus LinkFile(const string& from, const string& to, const IOOptions& io, IODebugContext* dbg) override {
    return LocalOnly(from, [&] { return target()->LinkFile(from, to, io, dbg); });
  }

  IOStatus NumFileLinks(const string& path, const IOOptions& io, uint64_t* count, IODebugContext* dbg) override {
    return LocalOnly(path, [&] { return target()->NumFileLinks(path, io, count, dbg); });
  }

  IOStatus FileExists(const string& path, const IOOptions& io, IODebugContext* dbg) override {
    uint64_t size, modified;
    return Stat(path, &size, &modified, [&] { return target()->FileExists(path, io, dbg); });
  }

  IOStatus IsDirectory(const string& path, const IOOptions& io, bool* is_dir, IODebugContext* dbg) override {
    uint64_t size, modified;
    if (is_dir != nullptr) *is_dir = false;
    return Stat(path, &size, &modified, [&] { return target()->IsDirectory(path, io, is_dir, dbg); });
  }

  IOStatus GetFileSize(const string& path, const IOOptions& io, uint64_t* size, IODebugContext* dbg) override {
    // This is the one step of a read-only open, after the WAL, whose failure no option ignores.
    if (IsOptionsFile(path)) {
      if (IOStatus status = ToStatus(Lib().wal_recovered(fs_), "recovery"); !status.ok()) return status;
    }
    uint64_t modified;
    return Stat(path, size, &modified, [&] { return target()->GetFileSize(path, io, size, dbg); });
  }

  IOStatus GetFileModificationTime(const string& path, const IOOptions& io, uint64_t* modified,
                                   IODebugContext* dbg) override {
    uint64_t size;
    return Stat(path, &size, modified, [&] { return target()->GetFileModificationTime(path, io, modified, dbg); });
  }

  IOStatus GetChildren(const string& dir, const IOOptions& io, std::vector<string>* names,
                       IODebugContext* dbg) override {
    IOStatus status = target()->GetChildren(dir, io, names, dbg);
    if (!status.ok()) return status;
    std::vector<string> remote;
    status = ListRemote(dir, &remote);
    names->insert(names->end(), remote.begin(), remote.end());
    std::sort(names->begin(), names->end());
    names->erase(std::unique(names->begin(), names->end()), names->end());
    return status;
  }

  IOStatus DeleteDir(const string& dir, const IOOptions& io, IODebugContext* dbg) override {
    std::vector<string> remote;
    if (IOStatus status = ListRemote(dir, &remote); !status.ok()) return status;
    if (!remote.empty()) return IOStatus::IOError("eyewall: " + dir, "the folder has WAL files in the cluster");
    return target()->DeleteDir(dir, io, dbg);
  }

  IOStatus DeleteFile(const string& path, const IOOptions& io, IODebugContext* dbg) override {
    return Route(
        path, [&] { return Lib().wal_delete(fs_, path.c_str()); }, [&] { return target()->DeleteFile(path, io, dbg); });
  }

  IOStatus RenameFile(const string& from, const string& to, const IOOptions& io, IODebugContext* dbg) override {
    const auto local = [&] { return target()->RenameFile(from, to, io, dbg); };
    if (BaseName(to) == "CURRENT") {
      const eyewall_code code = Lib().wal_replace_current(fs_, from.c_str(), to.c_str());
      return code == EYEWALL_PATH_LOCAL ? local() : ToStatus(code, to);
    }
    if (!LooksLikeWal(to)) return LocalOnly(from, local);
    return Route(
        from, [&] { return Lib().wal_rename(fs_, from.c_str(), to.c_str()); }, [&] { return LocalOnly(to, local); });
  }

  IOStatus Truncate(const string& path, size_t size, const IOOptions& io, IODebugContext* dbg) override {
    return Route(
        path, [&] { return Lib().wal_truncate(fs_, path.c_str(), size); },
        [&] { return target()->Truncate(path, size, io, dbg); });
  }

 private:
  eyewall_code Own(const string& dir) override { return Lib().wal_lock(fs_, dir.c_str()); }

  eyewall_code Disown() override {
    std::lock_guard guard(mu_);
    wal_dir_.clear();
    return Lib().wal_unlock(fs_);
  }

  bool InWalDir(const string& path) {
    std::lock_guard guard(mu_);
    return !wal_dir_.empty() && DirName(path) == wal_dir_;
  }

  // CreateColumnFamily starts an OPTIONS file before it returns, and an older copy of the folder
  // would drop that family's writes. RocksDB may ignore a failure here, so appends fail too.
  IOStatus Restamp(const string& path) {
    const auto appends = pipeline();
    if (!appends) return IOStatus::OK();
    IOStatus status = ToStatus(Lib().wal_restamp(fs_, DirName(path).c_str()), path);
    if (!status.ok()) appends->Fail(status);
    return status;
  }

  // Runs remote, and local if the path is not the cluster's. Queued appends go first, so
  // that they are seen, and so that nothing changes after one has failed.
  template <typename Remote, typename Local>
  IOStatus Route(const string& path, Remote remote, Local local) {
    if (!LooksLikeWal(path)) return local();
    if (const auto appends = pipeline()) {
      if (IOStatus status = appends->Drain(); !status.ok()) return status;
    }
    const eyewall_code code = remote();
    return code == EYEWALL_PATH_LOCAL ? local() : ToStatus(code, path);
  }

  template <typename Local>
  IOStatus Stat(const string& path, uint64_t* size, uint64_t* modified, Local local) {
    return Route(
        path, [&] { return Lib().wal_stat(fs_, path.c_str(), size, modified); }, local);
  }

  template <typename Local>
  IOStatus LocalOnly(const string& path, Local local) {
    uint64_t size, modified;
    bool remote = true;
    IOStatus status = Stat(path, &size, &modified, [&] {
      remote = false;
      return local();
    });
    return remote && status.ok() ? IOStatus::NotSupported("eyewall: " + path, "the file is in the cluster") : status;
  }

  IOStatus ListRemote(const string& dir, std::vector<string>* names) {
    eyewall_buffer joined{};
    const eyewall_code code = Lib().wal_list(fs_, dir.c_str(), &joined);
    if (code != EYEWALL_OK) return code == EYEWALL_PATH_LOCAL ? IOStatus::OK() : ToStatus(code, dir);
    *names = TakeNames(&joined);
    return IOStatus::OK();
  }

  const uint64_t fs_;
  mutable std::mutex mu_;
  mutable string wal_dir_;
};

}  // namespace

std::unique_ptr<rocksdb::FileSystem> NewWalFileSystem(uint64_t fs) { return std::make_unique<WalFileSystem>(fs); }

}  // namespace eyewall
