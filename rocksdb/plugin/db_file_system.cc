// The FileSystem that keeps all of a database's files in the cluster. It puts every path to
// internal/front/plugin/dbfs, which holds the rules.

#include <utility>

#include "cluster_file_system.hh"
#include "file_systems.hh"
#include "files.hh"
#include "library.hh"
#include "names.hh"
#include "table.hh"

namespace eyewall {
namespace {

using rocksdb::FileOptions;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using std::string;

// A file that a writer makes on the local disk. It may be a checkpoint's, a backup's or one to ingest, but
// must not be a live table: that would be lost with the host. Only flushes and compactions give the hint.
class LocalFile final : public rocksdb::FSWritableFileOwnerWrapper {
 public:
  LocalFile(string path, std::unique_ptr<FSWritableFile> file)
      : FSWritableFileOwnerWrapper(std::move(file)), path_(std::move(path)) {}

  void SetWriteLifeTimeHint(rocksdb::Env::WriteLifeTimeHint) override { live_ = true; }

  IOStatus Sync(const IOOptions& io, IODebugContext* dbg) override { return live_ ? Refusal() : target()->Sync(io, dbg); }

  IOStatus Fsync(const IOOptions& io, IODebugContext* dbg) override { return live_ ? Refusal() : target()->Fsync(io, dbg); }

 private:
  IOStatus Refusal() const {
    return IOStatus::IOError("eyewall: " + path_,
                             "the plugin was not told that this folder is the database's; a FileSystem that wraps it "
                             "must pass on RegisterDbPaths and OptimizeForLogWrite");
  }

  const string path_;
  bool live_ = false;
};

class DbFileSystem final : public ClusterFileSystem {
 public:
  DbFileSystem(uint64_t fs, const std::shared_ptr<FileSystem>& others) : ClusterFileSystem(others), fs_(fs) {}

  ~DbFileSystem() override { Lib().db_close(fs_); }

  // These two are where RocksDB tells its folders from those of checkpoints and backups.
  FileOptions OptimizeForLogWrite(const FileOptions& options, const rocksdb::DBOptions& db) const override {
    if (!db.wal_dir.empty()) Lib().db_name_dir(fs_, db.wal_dir.c_str(), true);
    for (const auto& tables : db.db_paths) Lib().db_name_dir(fs_, tables.path.c_str(), false);
    return Default()->OptimizeForLogWrite(options, db);
  }

  rocksdb::Status RegisterDbPaths(const std::vector<string>& dirs) override {
    for (const string& dir : dirs) Lib().db_name_dir(fs_, dir.c_str(), false);
    return rocksdb::Status::OK();
  }

  IOStatus NewWritableFile(const string& path, const FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* dbg) override {
    uint64_t writer = 0;
    IOStatus status = Route(
        path, [&] { return Lib().db_create(fs_, path.c_str(), &writer); },
        [&] { return target()->NewWritableFile(path, options, file, dbg); });
    if (writer != 0) {
      *file = NewWriter(path, writer, 0, options);
    } else if (status.ok() && Lib().db_owns(fs_)) {
      *file = std::make_unique<LocalFile>(path, std::move(*file));
    }
    return status;
  }

  IOStatus ReopenWritableFile(const string& path, const FileOptions& options,
                              std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* dbg) override {
    uint64_t writer = 0, size = 0;
    IOStatus status = Route(
        path,
        [&] {
          const eyewall_code code = Lib().db_reopen(fs_, path.c_str(), &writer, &size);
          return code == EYEWALL_PATH_ABSENT ? Lib().db_create(fs_, path.c_str(), &writer) : code;
        },
        [&] { return target()->ReopenWritableFile(path, options, file, dbg); });
    if (writer != 0) *file = NewWriter(path, writer, size, options);
    return status;
  }

  // A stream has no blocks that would be worth keeping.
  IOStatus ReuseWritableFile(const string& path, const string& old_path, const FileOptions& options,
                             std::unique_ptr<rocksdb::FSWritableFile>* file, IODebugContext* dbg) override {
    IOStatus status = DeleteFile(old_path, options.io_options, dbg);
    return status.ok() ? NewWritableFile(path, options, file, dbg) : status;
  }

  IOStatus NewSequentialFile(const string& path, const FileOptions& options,
                             std::unique_ptr<rocksdb::FSSequentialFile>* file, IODebugContext* dbg) override {
    uint64_t reader = 0;
    IOStatus status = Route(
        path, [&] { return Lib().db_open_reader(fs_, path.c_str(), &reader); },
        [&] { return target()->NewSequentialFile(path, options, file, dbg); });
    if (reader != 0) {
      *file = NewSequentialReader(path, reader, [p = PipelineOf(path)] { return p ? p->Drain() : IOStatus::OK(); });
    }
    return status;
  }

  IOStatus NewRandomAccessFile(const string& path, const FileOptions& options,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* file, IODebugContext* dbg) override {
    eyewall_table table{};
    IOStatus status = Route(
        path, [&] { return Lib().db_open_table(fs_, path.c_str(), &table); },
        [&] { return target()->NewRandomAccessFile(path, options, file, dbg); });
    if (table.handle != 0) *file = NewTableReader(path, table);
    return status;
  }

  // Without this, an ingested table keeps its sequence number in the MANIFEST alone, which is enough.
  IOStatus NewRandomRWFile(const string& path, const FileOptions& options,
                           std::unique_ptr<rocksdb::FSRandomRWFile>* file, IODebugContext* dbg) override {
    return LocalOnly(path, [&] { return target()->NewRandomRWFile(path, options, file, dbg); });
  }

  // Without this, an SstFileManager deletes a table at once, and not by truncating it again and again.
  IOStatus NumFileLinks(const string& path, const IOOptions& io, uint64_t* count, IODebugContext* dbg) override {
    return LocalOnly(path, [&] { return target()->NumFileLinks(path, io, count, dbg); });
  }

  IOStatus FileExists(const string& path, const IOOptions& io, IODebugContext* dbg) override {
    uint64_t size, modified;
    IOStatus status = Stat(path, &size, &modified, [&] { return target()->FileExists(path, io, dbg); });
    if (status.IsNotFound() && Lib().db_has_dir(fs_, path.c_str())) return IOStatus::OK();
    return status.IsPathNotFound() ? IOStatus::NotFound() : status;
  }

  IOStatus IsDirectory(const string& path, const IOOptions& io, bool* is_dir, IODebugContext* dbg) override {
    uint64_t size, modified;
    const bool kept = Lib().db_has_dir(fs_, path.c_str());
    if (is_dir != nullptr) *is_dir = kept;
    if (kept) return IOStatus::OK();
    return Stat(path, &size, &modified, [&] { return target()->IsDirectory(path, io, is_dir, dbg); });
  }

  IOStatus GetFileSize(const string& path, const IOOptions& io, uint64_t* size, IODebugContext* dbg) override {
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
    eyewall_buffer joined{};
    const eyewall_code code = Lib().db_list(fs_, dir.c_str(), &joined);
    if (code == EYEWALL_PATH_LOCAL) return target()->GetChildren(dir, io, names, dbg);
    if (code == EYEWALL_OK) *names = TakeNames(&joined);
    return ToStatus(code, dir);
  }

  IOStatus DeleteFile(const string& path, const IOOptions& io, IODebugContext* dbg) override {
    return Route(
        path, [&] { return Lib().db_delete(fs_, path.c_str()); }, [&] { return target()->DeleteFile(path, io, dbg); });
  }

  IOStatus RenameFile(const string& from, const string& to, const IOOptions& io, IODebugContext* dbg) override {
    return Route(
        from, [&] { return Lib().db_rename(fs_, from.c_str(), to.c_str()); },
        [&] { return target()->RenameFile(from, to, io, dbg); });
  }

  IOStatus LinkFile(const string& from, const string& to, const IOOptions& io, IODebugContext* dbg) override {
    return Route(
        from, [&] { return Lib().db_link(fs_, from.c_str(), to.c_str()); },
        [&] { return target()->LinkFile(from, to, io, dbg); });
  }

  IOStatus Truncate(const string& path, size_t size, const IOOptions& io, IODebugContext* dbg) override {
    return Route(
        path, [&] { return Lib().db_truncate(fs_, path.c_str(), size); },
        [&] { return target()->Truncate(path, size, io, dbg); });
  }

 private:
  eyewall_code Own(const string& dir) override { return Lib().db_lock(fs_, dir.c_str()); }

  eyewall_code Disown() override { return Lib().db_unlock(fs_); }

  // Only the WAL goes through the pipeline.
  std::shared_ptr<Pipeline> PipelineOf(const string& path) { return LooksLikeWal(path) ? pipeline() : nullptr; }

  std::unique_ptr<rocksdb::FSWritableFile> NewWriter(const string& path, uint64_t writer, uint64_t size,
                                                     const FileOptions& options) {
    const auto appends = PipelineOf(path);
    return appends ? NewWalWriter(path, writer, size, options, appends) : NewDirectWriter(path, writer, size, options);
  }

  // Runs remote, and local if the path is not the cluster's. Appends that are queued for the WAL go
  // before anything else that is done to it, so that they are seen.
  template <typename Remote, typename Local>
  IOStatus Route(const string& path, Remote remote, Local local) {
    if (const auto appends = PipelineOf(path)) {
      if (IOStatus status = appends->Drain(); !status.ok()) return status;
    }
    switch (const eyewall_code code = remote(); static_cast<int>(code)) {
      case EYEWALL_PATH_LOCAL:
        return local();
      case EYEWALL_PATH_ABSENT:
        return IOStatus::PathNotFound("eyewall: " + path, Lib().error_message());
      case EYEWALL_UNSUPPORTED:
        return IOStatus::NotSupported("eyewall: " + path, Lib().error_message());
      default:
        return ToStatus(code, path);
    }
  }

  template <typename Local>
  IOStatus Stat(const string& path, uint64_t* size, uint64_t* modified, Local local) {
    return Route(
        path, [&] { return Lib().db_stat(fs_, path.c_str(), size, modified); }, local);
  }

  template <typename Local>
  IOStatus LocalOnly(const string& path, Local local) {
    uint64_t size, modified;
    const eyewall_code code = Lib().db_stat(fs_, path.c_str(), &size, &modified);
    if (code == EYEWALL_PATH_LOCAL) return local();
    return code == EYEWALL_OK ? IOStatus::NotSupported("eyewall: " + path, "the file is in the cluster") : ToStatus(code, path);
  }

  const uint64_t fs_;
};

}  // namespace

std::unique_ptr<rocksdb::FileSystem> NewDbFileSystem(uint64_t fs, std::shared_ptr<rocksdb::FileSystem> others) {
  return std::make_unique<DbFileSystem>(fs, others);
}

}  // namespace eyewall
