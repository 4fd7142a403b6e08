// A RocksDB program with the plugin linked in. It answers each line of standard input
// with one line, so that a test can hold it at any point.

#include <eyewall.h>
#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/file_system.h>
#include <rocksdb/sst_file_manager.h>
#include <rocksdb/utilities/checkpoint.h>

#include <iostream>
#include <sstream>

using namespace rocksdb;
using std::string;

namespace {

// The number of reads of WAL files so far, or -1 if they are not watched.
int reads = -1;

void Await(const char* event) {
  std::cout << event << std::endl;
  string line;
  std::getline(std::cin, line);
}

// Stops after the first read of a WAL file, and after one that fails.
struct WatchedFile : FSSequentialFileOwnerWrapper {
  using FSSequentialFileOwnerWrapper::FSSequentialFileOwnerWrapper;
  IOStatus Read(size_t n, const IOOptions& io, Slice* result, char* scratch, IODebugContext* dbg) override {
    IOStatus s = target()->Read(n, io, result, scratch, dbg);
    if (!s.ok()) {
      Await("read failed");
    } else if (reads++ == 0) {
      Await("reading");
    }
    return s;
  }
};

struct Watcher : FileSystemWrapper {
  using FileSystemWrapper::FileSystemWrapper;
  const char* Name() const override { return "watcher"; }
  IOStatus NewSequentialFile(const string& path, const FileOptions& options, std::unique_ptr<FSSequentialFile>* file,
                             IODebugContext* dbg) override {
    IOStatus s = target()->NewSequentialFile(path, options, file, dbg);
    if (s.ok() && reads >= 0 && path.rfind(".log") == path.size() - 4) *file = std::make_unique<WatchedFile>(std::move(*file));
    return s;
  }
};

std::unique_ptr<Env> env, wrapper;
std::unique_ptr<DB> db;
std::unique_ptr<WritableFile> file;
// While there is a second column family, keys are written to it and counted in it.
constexpr char kFamily[] = "second";
std::unique_ptr<ColumnFamilyHandle> family;

ColumnFamilyHandle* Family() { return family ? family.get() : db->DefaultColumnFamily(); }

string Key(int i) { return "key" + std::to_string(1000000 + i); }

Status Open(const string& how, const string& dir, const string& settings) {
  Options base, options;
  base.create_if_missing = true;
  Status s = GetOptionsFromString(base, settings, &options);
  if (!s.ok()) return s;
  options.env = wrapper ? wrapper.get() : env.get();
  if (how == "destroy") return DestroyDB(dir, options);
  if (how == "repair") return RepairDB(dir, options);
  if (how == "open-trash") options.sst_file_manager.reset(NewSstFileManager(env.get(), nullptr, "", 1 << 30, true, nullptr, 1e9));
  DB* opened = nullptr;
  if (how == "open-secondary") {
    options.max_open_files = -1;
    s = DB::OpenAsSecondary(options, dir, dir + "-secondary", &opened);
  } else if (how == "open-family") {
    std::vector<ColumnFamilyHandle*> handles;
    s = DB::Open(options, dir, {{kDefaultColumnFamilyName, options}, {kFamily, options}}, &handles, &opened);
    if (s.ok()) {
      delete handles[0];
      family.reset(handles[1]);
    }
  } else {
    s = how == "open-readonly" ? DB::OpenForReadOnly(options, dir, &opened) : DB::Open(options, dir, &opened);
  }
  if (s.ok()) db.reset(opened);
  return s;
}

Status Fill(int from, int to, int size, bool sync) {
  WriteOptions options;
  options.sync = sync;
  Status s;
  for (int i = from; i < to && s.ok(); i++) s = db->Put(options, Family(), Key(i), string(size, 'a' + i % 26));
  return s;
}

// Counts the keys, which must be those that Fill writes from 0 on, with no hole.
Status Count(std::ostream& out) {
  std::unique_ptr<Iterator> it(db->NewIterator(ReadOptions(), Family()));
  int n = 0;
  for (it->SeekToFirst(); it->Valid(); it->Next(), n++) {
    if (it->key() != Key(n) || it->value() != string(it->value().size(), 'a' + n % 26)) return Status::Aborted("wrong at", Key(n));
  }
  out << " " << n;
  return it->status();
}

Status CountUpdates(std::ostream& out) {
  std::unique_ptr<TransactionLogIterator> it;
  Status s = db->GetUpdatesSince(1, &it);
  int n = 0;
  for (; s.ok() && it->Valid(); it->Next()) n += it->GetBatch().writeBatchPtr->Count();
  out << " " << n;
  return s;
}

Status OnDatabase(const string& verb, const string& a, const string& b, const string& c, std::ostream& out) {
  if (!db) return Status::Aborted("not open");
  if (verb == "sync" || verb == "write") return Fill(stoi(a), stoi(b), c.empty() ? 100 : stoi(c), verb == "sync");
  if (verb == "count") return Count(out);
  if (verb == "updates") return CountUpdates(out);
  if (verb == "flush") return db->Flush(FlushOptions());
  if (verb == "sync-wal") return db->FlushWAL(true);
  if (verb == "catch-up") return db->TryCatchUpWithPrimary();
  if (verb == "add-family") {
    ColumnFamilyHandle* handle = nullptr;
    Status s = db->CreateColumnFamily(ColumnFamilyOptions(), kFamily, &handle);
    family.reset(handle);
    return s;
  }
  if (verb == "checkpoint") {
    Checkpoint* checkpoint = nullptr;
    Status s = Checkpoint::Create(db.get(), &checkpoint);
    return s.ok() ? std::unique_ptr<Checkpoint>(checkpoint)->CreateCheckpoint(a, UINT64_MAX) : s;
  }
  if (verb != "close") return Status::Aborted("unknown command", verb);
  family.reset();
  Status s = db->Close();
  db.reset();
  return s;
}

// Sends a real WriteBatch through the C library, in the process that has the plugin.
Status Submit(const string& cluster_file, const string& kind) {
  WriteBatch ops;
  ops.Put("a", "1");
  ops.Put("b", "2");
  ops.Put("c", "3");
  ops.Put("d", "4");
  ops.Delete("a");
  ops.DeleteRange("b", "c");
  ops.DeleteRange("", "");
  ops.SingleDelete("d");
  if (kind == "merge") ops.Merge("m", "1");
  if (kind == "log-data") ops.PutLogData("note");
  eyewall_client client;
  eyewall_batch batch;
  if (eyewall_client_open(cluster_file.c_str(), 60000, &client) || eyewall_batch_open(&batch)) return Status::Aborted(eyewall_error_message());
  eyewall_batch_add_rocksdb(batch, {ops.Data().data(), ops.Data().size()});
  const eyewall_code code = eyewall_apply(client, batch);
  eyewall_batch_close(batch);
  eyewall_client_close(client);
  if (code == EYEWALL_UNSUPPORTED) return Status::NotSupported(eyewall_error_message());
  return code == EYEWALL_OK ? Status::OK() : Status::Aborted(eyewall_error_message());
}

Status Run(const string& verb, const string& a, const string& b, const string& c, std::ostream& out) {
  if (verb == "watch") return reads = 0, Status::OK();
  if (verb == "wrap") return wrapper = std::make_unique<EnvWrapper>(env.get()), Status::OK();
  if (verb == "submit") return Submit(a, b);
  if (verb.substr(0, 4) == "open" || verb == "destroy" || verb == "repair") return Open(verb, a, b);
  if (verb == "create") return env->NewWritableFile(a, &file, EnvOptions());
  if (verb == "reopen") return env->ReopenWritableFile(a, &file, EnvOptions());
  if (verb == "append") return file->Append(a);
  if (verb == "cut") return file->Truncate(stoi(a));
  if (verb == "finish") return file->Close();
  if (verb == "exists") return env->FileExists(a);
  if (verb == "delete") return env->DeleteFile(a);
  if (verb == "rename") return env->RenameFile(a, b);
  if (verb == "truncate") return env->Truncate(a, stoi(b));
  Status s;
  if (verb == "size" || verb == "mtime") {
    uint64_t n = 0;
    s = verb == "size" ? env->GetFileSize(a, &n) : env->GetFileModificationTime(a, &n);
    out << " " << n;
  } else if (verb == "cat") {
    string text;
    s = ReadFileToString(env.get(), a, &text);
    out << " " << text;
  } else if (verb == "list") {
    std::vector<string> names;
    s = env->GetChildren(a, &names);
    for (const string& name : names) {
      if (name.find(".log") != name.npos) out << " " << name;
    }
  } else {
    s = OnDatabase(verb, a, b, c, out);
  }
  return s;
}

}  // namespace

// The argument is a FileSystem's URI. Without one it uses the local disk.
int main(int argc, char** argv) {
  std::shared_ptr<FileSystem> fs;
  ConfigOptions config;
  config.ignore_unsupported_options = false;
  if (Status s = FileSystem::CreateFromString(config, argc > 1 ? argv[1] : FileSystem::kDefaultName(), &fs); !s.ok()) {
    std::cerr << s.ToString() << std::endl;
    return 1;
  }
  env = NewCompositeEnv(std::make_shared<Watcher>(fs));
  for (string line; std::getline(std::cin, line);) {
    string verb, a, b, c;
    std::istringstream(line) >> verb >> a >> b >> c;
    std::ostringstream out;
    const Status s = Run(verb, a, b, c, out);
    std::cout << s.ToString() << (s.ok() ? out.str() : "") << std::endl;
  }
  file.reset();
  family.reset();
  db.reset();
  wrapper.reset();
  env.reset();
}
