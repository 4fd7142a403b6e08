#pragma once

#include <rocksdb/io_status.h>
#include <rocksdb/slice.h>

#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <string>
#include <thread>

namespace eyewall {

// Carries the appends of one open database to the cluster, in order across all its
// WAL files, so that what survives a crash is a prefix of what was written. The first
// failure is final.
//
// One request is in flight while the next collects. Whoever needs the bytes to be
// durable sends them on their own thread; a background thread sends those that
// nobody has asked about.
class Pipeline {
 public:
  Pipeline();
  ~Pipeline();

  // Queues bytes for a file. It blocks only while the buffer is full.
  rocksdb::IOStatus Append(uint64_t writer, const rocksdb::Slice& data);

  // Returns once a quorum has everything that was queued before the call.
  rocksdb::IOStatus Drain();

  // Returns the failure, if there has been one.
  rocksdb::IOStatus Check();

  // Fails every later call, as a failed append does.
  void Fail(const rocksdb::IOStatus& status);

 private:
  using Lock = std::unique_lock<std::mutex>;

  void Send(Lock& lock);
  void Run();

  std::mutex mu_;
  std::condition_variable sent_, wake_;

  // pending_ is for writer_. in_flight_ belongs to the thread that set sending_.
  std::string pending_, in_flight_;
  uint64_t writer_ = 0;
  bool sending_ = false;
  // Counts of bytes, over all files.
  uint64_t queued_ = 0, durable_ = 0;
  rocksdb::IOStatus status_;

  bool parked_ = false, stopping_ = false;
  std::thread thread_;
};

}  // namespace eyewall
