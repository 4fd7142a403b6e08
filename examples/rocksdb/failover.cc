// A primary and a standby. Run it twice, on two hosts or with two folders, and kill the one that counts:
//
//   c++ -std=c++17 failover.cc -o failover $(pkg-config --cflags --libs eyewall-rocksdb)
//   ./failover 'eyewall://PATH/cluster.toml?name=counter&files=all' FOLDER
//
// The primary adds one to a counter ten times a second. The standby follows it as a secondary, which
// keeps its cache warm, and takes over once the counter stands still. That guess may be wrong, and is
// still safe: opening for writing fences the old primary, whose next write fails.

#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/file_system.h>

#include <chrono>
#include <iostream>
#include <thread>

using namespace std::chrono_literals;
using rocksdb::DB;
using rocksdb::Status;

namespace {

constexpr auto kStep = 100ms, kPatience = 2000ms;

Status ReadCounter(DB* db, long* counter) {
  std::string text = "0";
  Status s = db->Get(rocksdb::ReadOptions(), "counter", &text);
  *counter = std::stol(s.ok() ? text : "0");
  return s.IsNotFound() ? Status::OK() : s;
}

// Returns OK once there seems to be no primary.
Status StandBy(const rocksdb::Options& options, const std::string& dir) {
  if (Status s = options.env->FileExists(dir + "/CURRENT"); !s.ok()) return s.IsNotFound() ? Status::OK() : s;
  DB* opened = nullptr;
  Status s = DB::OpenAsSecondary(options, dir, dir + "-secondary", &opened);
  const std::unique_ptr<DB> db(opened);
  if (s.ok()) std::cout << "standing by" << std::endl;
  long last = -1, counter = 0;
  for (auto still = 0ms; s.ok() && still < kPatience; last = counter) {
    std::this_thread::sleep_for(kStep);
    s = db->TryCatchUpWithPrimary();
    if (s.ok()) s = ReadCounter(db.get(), &counter);
    still = counter == last ? still + kStep : 0ms;
  }
  return s;
}

// Returns why it is no longer the primary.
Status Lead(const rocksdb::Options& options, const std::string& dir) {
  DB* opened = nullptr;
  Status s = DB::Open(options, dir, &opened);
  const std::unique_ptr<DB> db(opened);
  long counter = 0;
  if (s.ok()) s = ReadCounter(db.get(), &counter);
  if (s.ok()) std::cout << "primary from " << counter << std::endl;
  rocksdb::WriteOptions synced;
  synced.sync = true;
  while (s.ok()) {
    s = db->Put(synced, "counter", std::to_string(++counter));
    if (s.ok()) std::cout << "counted " << counter << std::endl;
    std::this_thread::sleep_for(kStep);
  }
  return s;
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) {
    std::cerr << "usage: failover URI FOLDER" << std::endl;
    return 2;
  }
  rocksdb::ConfigOptions config;
  config.ignore_unsupported_options = false;
  std::shared_ptr<rocksdb::FileSystem> fs;
  if (Status s = rocksdb::FileSystem::CreateFromString(config, argv[1], &fs); !s.ok()) {
    std::cerr << s.ToString() << std::endl;
    return 1;
  }
  const std::unique_ptr<rocksdb::Env> env = rocksdb::NewCompositeEnv(fs);
  rocksdb::Options options;
  options.env = env.get();
  options.create_if_missing = true;
  for (;; std::this_thread::sleep_for(kStep)) {
    Status s = StandBy(options, argv[2]);
    if (s.ok()) s = Lead(options, argv[2]);
    std::cout << s.ToString() << std::endl;
  }
}
