#include "tablefs.hh"

#include <rocksdb/file_checksum.h>

#include <cstring>

using rocksdb::FSRandomAccessFile;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;

namespace eyewall {
namespace {

thread_local ReadWatch* watch = nullptr;

// Intact checks a block's trailer, which internal/storage/sstable draws.
bool Intact(const Slice& block) {
  constexpr uint32_t kMaskDelta = 0xa282ead8;
  uint32_t stored;
  if (block.size() <= sizeof stored) return false;
  const size_t covered = block.size() - sizeof stored;
  memcpy(&stored, block.data() + covered, sizeof stored);

  auto generator = rocksdb::GetFileChecksumGenCrc32cFactory()->CreateFileChecksumGenerator({});
  generator->Update(block.data(), covered);
  generator->Finalize();
  uint32_t sum = 0;
  for (unsigned char byte : generator->GetChecksum()) sum = sum << 8 | byte;
  return stored == (sum >> 15 | sum << 17) + kMaskDelta;
}

}  // namespace

ReadWatch::ReadWatch() { watch = this; }
ReadWatch::~ReadWatch() { watch = nullptr; }

class TableFile : public FSRandomAccessFile {
 public:
  // The caller holds the file system's mutex.
  TableFile(TableFS* fs, std::string path, std::unique_ptr<FSRandomAccessFile> file)
      : fs_(fs), path_(std::move(path)), file_(std::move(file)) {
    fs_->open_.insert(this);
  }

  ~TableFile() override {
    std::lock_guard lock(fs_->mutex_);
    fs_->open_.erase(this);
  }

  IOStatus Read(uint64_t offset, size_t size, const IOOptions& options, Slice* result, char* scratch,
                IODebugContext* debug) const override {
    IOStatus status = std::atomic_load(&file_)->Read(offset, size, options, result, scratch, debug);
    if (status.ok() && (!watch || Intact(*result))) return status;
    // A sector that the device cannot read is damage like any other.
    std::string cause = status.ok() ? "block checksum mismatch" : status.ToString();
    status = IOStatus::Corruption(cause + " in " + path_ + " offset " + std::to_string(offset));
    if (watch) watch->status_ = status;
    return status;
  }

  // Leaving read-ahead to the kernel keeps every Read to exactly one block.
  IOStatus Prefetch(uint64_t offset, size_t size, const IOOptions& options, IODebugContext* debug) override {
    std::atomic_load(&file_)->Prefetch(offset, size, options, debug).PermitUncheckedError();
    return IOStatus::OK();
  }

  void Hint(AccessPattern pattern) override { std::atomic_load(&file_)->Hint(pattern); }

 private:
  friend class TableFS;
  TableFS* const fs_;
  const std::string path_;
  std::shared_ptr<FSRandomAccessFile> file_;
};

IOStatus TableFS::NewRandomAccessFile(const std::string& path, const rocksdb::FileOptions& options,
                                      std::unique_ptr<FSRandomAccessFile>* result, IODebugContext* debug) {
  result->reset();
  std::lock_guard lock(mutex_);
  std::unique_ptr<FSRandomAccessFile> file;
  IOStatus status = target()->NewRandomAccessFile(path, options, &file, debug);
  if (status.ok()) *result = std::make_unique<TableFile>(this, path, std::move(file));
  return status;
}

IOStatus TableFS::NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                  std::unique_ptr<rocksdb::FSWritableFile>* result, IODebugContext* debug) {
  IOStatus status = Slice(path).ends_with(".sst") ? before_table_() : IOStatus::OK();
  return status.ok() ? target()->NewWritableFile(path, options, result, debug) : status;
}

IOStatus TableFS::Reopen(const std::string& path) {
  std::lock_guard lock(mutex_);
  for (TableFile* table : open_) {
    if (table->path_ != path) continue;
    std::unique_ptr<FSRandomAccessFile> file;
    IOStatus status = target()->NewRandomAccessFile(path, {}, &file, nullptr);
    if (!status.ok()) return status;
    std::atomic_store(&table->file_, std::shared_ptr<FSRandomAccessFile>(std::move(file)));
  }
  return IOStatus::OK();
}

}  // namespace eyewall
