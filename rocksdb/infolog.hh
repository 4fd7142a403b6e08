// RocksDB's LOG file.
#pragma once

#include <rocksdb/env.h>

#include <cstdio>
#include <mutex>

namespace eyewall {

// InfoLog keeps LOG and LOG.old, and ignores write errors. RocksDB's own logger
// aborts the process on a full disk in builds with assertions, such as Debian's.
class InfoLog : public rocksdb::Logger {
 public:
  explicit InfoLog(const std::string& dir) : Logger(rocksdb::INFO_LEVEL), path_(dir + "/LOG") {}
  ~InfoLog() override {
    if (file_) fclose(file_);
  }

  using Logger::Logv;
  void Logv(const char* format, va_list arguments) override {
    std::lock_guard lock(mutex_);
    if (file_ && ftell(file_) > kMaxBytes) {
      fclose(file_);
      file_ = nullptr;
      rename(path_.c_str(), (path_ + ".old").c_str());
    }
    if (!file_) file_ = fopen(path_.c_str(), "ae");
    if (!file_) return;
    const time_t now = time(nullptr);
    tm parts;
    char stamp[32];
    strftime(stamp, sizeof stamp, "%FT%TZ ", gmtime_r(&now, &parts));
    fputs(stamp, file_);
    vfprintf(file_, format, arguments);
    fputc('\n', file_);
    fflush(file_);
  }

 protected:
  rocksdb::Status CloseImpl() override { return rocksdb::Status::OK(); }

 private:
  static constexpr long kMaxBytes = 1 << 20;

  const std::string path_;
  std::mutex mutex_;
  FILE* file_ = nullptr;
};

}  // namespace eyewall
