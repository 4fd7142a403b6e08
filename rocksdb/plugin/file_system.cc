// The FileSystem behind eyewall://. It puts each path that looks like a WAL file to
// internal/walfs, which holds the rules, and leaves all else to the local disk.

#include <rocksdb/file_system.h>
#include <rocksdb/utilities/object_registry.h>

#include <algorithm>
#include <memory>
#include <mutex>
#include <sstream>
#include <string_view>
#include <utility>

#include "files.hh"
#include "library.hh"

namespace eyewall {
namespace {

using rocksdb::FileOptions;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using std::string;

std::string_view BaseName(std::string_view path) { return path.substr(path.rfind('/') + 1); }

// With its last slash.
string DirName(const string& path) { return path.substr(0, path.size() - BaseName(path).size()); }

bool IsOptionsFile(const string& path) { return BaseName(path).substr(0, 8) == "OPTIONS-"; }

// 000012.log, or what an SstFileManager renames it to: 000012.log.trash and the like.
bool LooksLikeWal(const string& path) {
  const std::string_view name = BaseName(path);
  const size_t digits = name.find_first_not_of("0123456789");
  return digits > 0 && digits != name.npos && name.substr(digits, 4) == ".log";
}

class EyewallFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  explicit EyewallFileSystem(uint64_t fs) : FileSystemWrapper(FileSystem::Default()), fs_(fs) {}

  ~EyewallFileSystem() override { Lib().wal_close(fs_); }

  const char* Name() const override { return "eyewall"; }

  // RocksDB takes this lock to write, and never to read.
  IOStatus LockFile(const string& path, const IOOptions& io, rocksdb::FileLock** lock, IODebugContext* dbg) override {
    IOStatus status = target()->LockFile(path, io, lock, dbg);
    if (!status.ok() || BaseName(path) != "LOCK") return status;
    status = ToStatus(Lib().wal_lock(fs_, DirName(path).c_str()), path);
    if (!status.ok()) {
      target()->UnlockFile(std::exchange(*lock, nullptr), io, dbg).PermitUncheckedError();
      return status;
    }
    std::lock_guard guard(mu_);
    lock_ = *lock;
    pipeline_ = std::make_shared<Pipeline>();
    return status;
  }

  IOStatus UnlockFile(rocksdb::FileLock* lock, const IOOptions& io, IODebugContext* dbg) override {
    IOStatus released;
    if (std::lock_guard guard(mu_); lock == lock_) {
      lock_ = nullptr;
      pipeline_ = nullptr;
      wal_dir_.clear();
      released = ToStatus(Lib().wal_unlock(fs_), "LOCK");
    }
    IOStatus unlocked = target()->UnlockFile(lock, io, dbg);
    return released.ok() ? unlocked : released;
  }

  // The mark tells a new WAL file, in whatever wal_dir, from a checkpoint's copy of one.
  // An EnvWrapper drops the mark, so the folder is noted too.
  FileOptions OptimizeForLogWrite(const FileOptions& options, const rocksdb::DBOptions& db) const override {
    FileOptions marked = target()->OptimizeForLogWrite(options, db);
    marked.io_options.type = rocksdb::IOType::kWAL;
    if (std::lock_guard guard(mu_); lock_ != nullptr && !db.wal_dir.empty()) wal_dir_ = db.wal_dir + "/";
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
      return code == EYEWALL_WAL_LOCAL ? local() : ToStatus(code, path);
    }
    uint64_t reader = 0;
    IOStatus status = Route(
        path, [&] { return Lib().wal_open_reader(fs_, path.c_str(), &reader); }, local);
    if (reader != 0) *file = NewWalReader(path, reader, [p = pipeline()] { return p ? p->Drain() : IOStatus::OK(); });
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

  IOStatus GetChildrenFileAttributes(const string& dir, const IOOptions& io, std::vector<rocksdb::FileAttributes>* files,
                                     IODebugContext* dbg) override {
    return FileSystem::GetChildrenFileAttributes(dir, io, files, dbg);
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
      return code == EYEWALL_WAL_LOCAL ? local() : ToStatus(code, to);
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
  std::shared_ptr<Pipeline> pipeline() {
    std::lock_guard guard(mu_);
    return pipeline_;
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
    return code == EYEWALL_WAL_LOCAL ? local() : ToStatus(code, path);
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
    if (code != EYEWALL_OK) return code == EYEWALL_WAL_LOCAL ? IOStatus::OK() : ToStatus(code, dir);
    std::istringstream list(Take(&joined));
    for (string name; std::getline(list, name, '/');) names->push_back(name);
    return IOStatus::OK();
  }

  const uint64_t fs_;
  mutable std::mutex mu_;
  mutable string wal_dir_;
  // Both are set while the database is open for writing.
  rocksdb::FileLock* lock_ = nullptr;
  std::shared_ptr<Pipeline> pipeline_;
};

rocksdb::FileSystem* NewFileSystem(const string& uri, std::unique_ptr<rocksdb::FileSystem>* guard, string* error) {
  uint64_t fs = 0;
  if (!Lib().failure.empty()) {
    *error = "eyewall: " + Lib().failure;
  } else if (Lib().wal_open(uri.c_str(), &fs) != EYEWALL_OK) {
    *error = string("eyewall: ") + Lib().error_message();
  } else {
    *guard = std::make_unique<EyewallFileSystem>(fs);
  }
  return guard->get();
}

}  // namespace
}  // namespace eyewall

// RocksDB's convention: the initializer registers the plugin, and `-u eyewall_reg` pulls it out of an archive.
extern "C" {
__attribute__((visibility("default"))) rocksdb::FactoryFunc<rocksdb::FileSystem> eyewall_reg =
    rocksdb::ObjectLibrary::Default()->AddFactory<rocksdb::FileSystem>(
        rocksdb::ObjectLibrary::PatternEntry("eyewall", false).AddSeparator("://", false), eyewall::NewFileSystem);
}
