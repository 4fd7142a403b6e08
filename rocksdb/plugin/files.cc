#include "files.hh"

#include <algorithm>
#include <utility>

#include "library.hh"

namespace eyewall {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;

class WalWriter final : public rocksdb::FSWritableFile {
 public:
  WalWriter(std::string path, uint64_t writer, uint64_t size, const rocksdb::FileOptions& options,
            std::shared_ptr<Pipeline> pipeline)
      : FSWritableFile(options), path_(std::move(path)), writer_(writer), size_(size), pipeline_(std::move(pipeline)) {}

  ~WalWriter() override { Close(IOOptions(), nullptr).PermitUncheckedError(); }

  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, const IOOptions&, IODebugContext*) override {
    if (writer_ == 0) return IOStatus::IOError("eyewall: " + path_, "the file is closed");
    IOStatus status = pipeline_->Append(writer_, data);
    if (status.ok()) size_ += data.size();
    return status;
  }

  IOStatus Flush(const IOOptions&, IODebugContext*) override { return pipeline_->Check(); }

  IOStatus Sync(const IOOptions&, IODebugContext*) override { return pipeline_->Drain(); }

  bool IsSyncThreadSafe() const override { return true; }

  uint64_t GetFileSize(const IOOptions&, IODebugContext*) override { return size_; }

  IOStatus Truncate(uint64_t size, const IOOptions&, IODebugContext*) override {
    IOStatus status = pipeline_->Drain();
    if (status.ok() && size != size_) status = ToStatus(Lib().file_truncate(writer_, size), path_);
    if (status.ok()) size_ = size;
    return status;
  }

  IOStatus Close(const IOOptions&, IODebugContext*) override {
    if (writer_ == 0) return IOStatus::OK();
    IOStatus drained = pipeline_->Drain();
    IOStatus closed = ToStatus(Lib().file_close_writer(std::exchange(writer_, 0)), path_);
    return drained.ok() ? closed : drained;
  }

 private:
  const std::string path_;
  uint64_t writer_, size_;
  const std::shared_ptr<Pipeline> pipeline_;
};

class DirectWriter final : public rocksdb::FSWritableFile {
 public:
  DirectWriter(std::string path, uint64_t writer, uint64_t size, const rocksdb::FileOptions& options)
      : FSWritableFile(options), path_(std::move(path)), writer_(writer), size_(size) {}

  ~DirectWriter() override { Close(IOOptions(), nullptr).PermitUncheckedError(); }

  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, const IOOptions&, IODebugContext*) override {
    IOStatus status = ToStatus(Lib().file_write(writer_, {data.data(), data.size()}), path_);
    if (status.ok()) size_ += data.size();
    return status;
  }

  IOStatus Flush(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

  IOStatus Sync(const IOOptions&, IODebugContext*) override { return ToStatus(Lib().file_sync(writer_), path_); }

  // The bytes are on their way already, and a sync in the middle of a table would have it copied.
  IOStatus RangeSync(uint64_t, uint64_t, const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

  uint64_t GetFileSize(const IOOptions&, IODebugContext*) override { return size_; }

  IOStatus Truncate(uint64_t size, const IOOptions&, IODebugContext*) override {
    IOStatus status = ToStatus(Lib().file_truncate(writer_, size), path_);
    if (status.ok()) size_ = size;
    return status;
  }

  IOStatus Close(const IOOptions&, IODebugContext*) override {
    return writer_ == 0 ? IOStatus::OK() : ToStatus(Lib().file_close_writer(std::exchange(writer_, 0)), path_);
  }

 private:
  const std::string path_;
  uint64_t writer_, size_;
};

class SequentialReader final : public rocksdb::FSSequentialFile {
 public:
  SequentialReader(std::string path, uint64_t reader, std::function<IOStatus()> settle)
      : path_(std::move(path)), reader_(reader), settle_(std::move(settle)) {}

  ~SequentialReader() override { Lib().file_close_reader(reader_); }

  IOStatus Read(size_t n, const IOOptions&, Slice* result, char* scratch, IODebugContext*) override {
    size_t got = 0;
    IOStatus status = settle_();
    if (status.ok()) status = ToStatus(Lib().file_read(reader_, scratch, n, &got), path_);
    *result = Slice(scratch, got);
    return status;
  }

  IOStatus Skip(uint64_t n) override {
    std::string scratch(std::min<uint64_t>(n, 64 << 10), '\0');
    for (Slice skipped; n > 0; n -= skipped.size()) {
      IOStatus status = Read(std::min<uint64_t>(n, scratch.size()), IOOptions(), &skipped, scratch.data(), nullptr);
      if (!status.ok() || skipped.empty()) return status;
    }
    return IOStatus::OK();
  }

 private:
  const std::string path_;
  const uint64_t reader_;
  const std::function<IOStatus()> settle_;
};

class TextReader final : public rocksdb::FSSequentialFile {
 public:
  explicit TextReader(std::string text) : rest_(std::move(text)) {}

  IOStatus Read(size_t n, const IOOptions&, Slice* result, char* scratch, IODebugContext*) override {
    *result = Slice(scratch, rest_.copy(scratch, n));
    return Skip(n);
  }

  IOStatus Skip(uint64_t n) override {
    rest_.erase(0, n);
    return IOStatus::OK();
  }

 private:
  std::string rest_;
};

}  // namespace

std::unique_ptr<rocksdb::FSWritableFile> NewWalWriter(std::string path, uint64_t writer, uint64_t size,
                                                      const rocksdb::FileOptions& options,
                                                      std::shared_ptr<Pipeline> pipeline) {
  return std::make_unique<WalWriter>(std::move(path), writer, size, options, std::move(pipeline));
}

std::unique_ptr<rocksdb::FSWritableFile> NewDirectWriter(std::string path, uint64_t writer, uint64_t size,
                                                         const rocksdb::FileOptions& options) {
  return std::make_unique<DirectWriter>(std::move(path), writer, size, options);
}

std::unique_ptr<rocksdb::FSSequentialFile> NewSequentialReader(std::string path, uint64_t reader,
                                                               std::function<IOStatus()> settle) {
  return std::make_unique<SequentialReader>(std::move(path), reader, std::move(settle));
}

std::unique_ptr<rocksdb::FSSequentialFile> NewTextReader(std::string text) {
  return std::make_unique<TextReader>(std::move(text));
}

}  // namespace eyewall
