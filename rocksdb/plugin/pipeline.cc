#include "pipeline.hh"

#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <set>

#include "library.hh"

namespace eyewall {
namespace {

// The most that waits, and so the most that is in flight.
constexpr size_t kBufferBytes = 1 << 20;
// This much is worth a request of its own at once.
constexpr size_t kEagerBytes = 128 << 10;
// RocksDB flushes each write just before it syncs it. Waking a thread for that would cost
// a synced write its speed, so the thread ticks, and takes only what a whole tick left behind.
constexpr auto kTick = std::chrono::milliseconds(2);
constexpr int kIdleTicks = 50;

// A local WAL keeps the unsynced writes of a program that exits without closing its database.
// So does this, by draining the pipelines that are left.
class Running {
 public:
  static Running& Get() {
    static auto* running = new Running;  // never freed: a database may be closed after the handlers have run
    return *running;
  }

  void Add(Pipeline* pipeline) {
    std::lock_guard guard(mu_);
    pipelines_.insert(pipeline);
  }

  void Remove(Pipeline* pipeline) {
    std::lock_guard guard(mu_);
    pipelines_.erase(pipeline);
  }

 private:
  Running() {
    std::atexit(DrainAll);
    std::at_quick_exit(DrainAll);
  }

  static void DrainAll() {
    Running& running = Get();
    if (getpid() != running.pid_) return;  // a forked child has none of the threads that would send
    std::lock_guard guard(running.mu_);
    for (Pipeline* pipeline : running.pipelines_) pipeline->Drain().PermitUncheckedError();
  }

  const pid_t pid_ = getpid();
  std::mutex mu_;
  std::set<Pipeline*> pipelines_;
};

}  // namespace

Pipeline::Pipeline() : thread_([this] { Run(); }) { Running::Get().Add(this); }

Pipeline::~Pipeline() {
  Running::Get().Remove(this);
  {
    Lock lock(mu_);
    stopping_ = true;
  }
  wake_.notify_one();
  thread_.join();
}

rocksdb::IOStatus Pipeline::Append(uint64_t writer, const rocksdb::Slice& data) {
  Lock lock(mu_);
  for (rocksdb::Slice rest = data; !rest.empty() && status_.ok();) {
    if (pending_.size() == kBufferBytes || (writer != writer_ && !pending_.empty())) {
      Send(lock);
      continue;
    }
    const size_t before = pending_.size(), n = std::min(rest.size(), kBufferBytes - before);
    writer_ = writer;
    pending_.append(rest.data(), n);
    rest.remove_prefix(n);
    queued_ += n;
    if (parked_ || (before < kEagerBytes && pending_.size() >= kEagerBytes)) {
      parked_ = false;
      wake_.notify_one();
    }
  }
  return status_;
}

rocksdb::IOStatus Pipeline::Drain() {
  Lock lock(mu_);
  for (const uint64_t wanted = queued_; durable_ < wanted && status_.ok();) Send(lock);
  return status_;
}

rocksdb::IOStatus Pipeline::Check() {
  Lock lock(mu_);
  return status_;
}

void Pipeline::Fail(const rocksdb::IOStatus& status) {
  Lock lock(mu_);
  if (status_.ok()) status_ = status;
}

// Sends what is pending or, if a request is in flight, waits for that instead.
void Pipeline::Send(Lock& lock) {
  if (sending_) {
    sent_.wait(lock);
    return;
  }
  sending_ = true;
  in_flight_.swap(pending_);
  const uint64_t writer = writer_;
  lock.unlock();
  const eyewall_code code = Lib().file_write(writer, {in_flight_.data(), in_flight_.size()});
  lock.lock();
  if (code == EYEWALL_OK) {
    durable_ += in_flight_.size();
  } else {
    status_ = ToStatus(code, "appending to the WAL");
  }
  in_flight_.clear();
  sending_ = false;
  sent_.notify_all();
}

void Pipeline::Run() {
  Lock lock(mu_);
  const auto eager = [this] { return status_.ok() && pending_.size() >= kEagerBytes; };
  for (int idle = 0; !stopping_;) {
    const uint64_t seen = queued_;
    wake_.wait_for(lock, kTick, [&] { return stopping_ || eager(); });
    const uint64_t taken = queued_ - pending_.size();
    if (eager() || (status_.ok() && taken < seen)) Send(lock);

    idle = queued_ == seen && (pending_.empty() || !status_.ok()) ? idle + 1 : 0;
    if (idle == kIdleTicks) {
      idle = 0;
      parked_ = true;
      wake_.wait(lock, [this] { return stopping_ || !parked_; });
    }
  }
}

}  // namespace eyewall
