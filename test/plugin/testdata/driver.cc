// A RocksDB program with the plugin linked in. It answers each line of standard input
// with one line, so that a test can hold it at any point.

#include <eyewall.h>
#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/file_system.h>
#include <rocksdb/sst_file_manager.h>
#include <rocksdb/sst_file_writer.h>
#include <rocksdb/utilities/backup_engine.h>
#include <rocksdb/utilities/checkpoint.h>
#include <rocksdb/utilities/transaction_db.h>

#include <iostream>
#include <sstream>
#include <utility>

using namespace rocksdb;
using std::string;

namespace {

// The number of reads of WAL files so far, or -1 if they are not watched.
int reads = -1;
bool watch_listing = false, watch_tables = false, manifest_read = false, hide_paths = false;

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
  Status RegisterDbPaths(const std::vector<string>& dirs) override {
    return hide_paths ? Status::OK() : target()->RegisterDbPaths(dirs);
  }
  IOStatus NewWritableFile(const string& path, const FileOptions& options, std::unique_ptr<FSWritableFile>* file,
                           IODebugContext* dbg) override {
    IOStatus s = target()->NewWritableFile(path, options, file, dbg);
    if (path.find(".sst") != path.npos && std::exchange(watch_tables, false)) Await("created");
    return s;
  }
  IOStatus GetChildren(const string& dir, const IOOptions& io, std::vector<string>* names, IODebugContext* dbg) override {
    if (watch_listing && manifest_read && std::exchange(watch_listing, false)) Await("listing");
    return target()->GetChildren(dir, io, names, dbg);
  }
  IOStatus NewSequentialFile(const string& path, const FileOptions& options, std::unique_ptr<FSSequentialFile>* file,
                             IODebugContext* dbg) override {
    IOStatus s = target()->NewSequentialFile(path, options, file, dbg);
    manifest_read = manifest_read || path.find("MANIFEST") != path.npos;
    if (s.ok() && reads >= 0 && path.rfind(".log") == path.size() - 4) *file = std::make_unique<WatchedFile>(std::move(*file));
    return s;
  }
};

std::unique_ptr<Env> env, wrapper;
std::unique_ptr<DB> db;
std::unique_ptr<WritableFile> file;
std::unique_ptr<TransactionLogIterator> updates;
// Where the next open puts the tables that do not fit in a first folder of one byte.
string second_path;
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
  if (!second_path.empty()) options.db_paths = {{dir, 1}, {second_path, UINT64_MAX}};
  if (how.find("-trash") != how.npos) {
    options.sst_file_manager.reset(NewSstFileManager(env.get(), nullptr, "", 1 << 30, true, nullptr, 1e9));
  }
  if (how == "destroy" || how == "destroy-trash") return DestroyDB(dir, options);
  if (how == "repair") return RepairDB(dir, options);
  DB* opened = nullptr;
  if (how == "open-secondary") {
    options.max_open_files = -1;
    s = DB::OpenAsSecondary(options, dir, dir + "-secondary", &opened);
  } else if (how == "open-transactions") {
    TransactionDB* transactions = nullptr;
    s = TransactionDB::Open(options, TransactionDBOptions(), dir, &transactions);
    opened = transactions;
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
  ReadOptions uncached;
  uncached.fill_cache = false;  // so that each count reads the files
  std::unique_ptr<Iterator> it(db->NewIterator(uncached, Family()));
  int n = 0;
  for (it->SeekToFirst(); it->Valid(); it->Next(), n++) {
    if (it->key() != Key(n) || it->value() != string(it->value().size(), 'a' + n % 26)) return Status::Aborted("wrong at", Key(n));
  }
  out << " " << n;
  return it->status();
}

// Writes synced keys until it is killed, and names each once it is acknowledged.
Status Pump(int from, int size) {
  for (int i = from;; i++) {
    if (Status s = Fill(i, i + 1, size, true); !s.ok()) return s;
    std::cout << i << std::endl;
  }
}

Status CountUpdates(std::ostream& out) {
  int n = 0;
  for (; updates->Valid(); updates->Next()) n += updates->GetBatch().writeBatchPtr->Count();
  out << " " << n;
  updates.reset();
  return Status::OK();
}

Status Ingest(int from, int to, const string& path, bool move) {
  SstFileWriter writer(EnvOptions(), db->GetOptions(), Family());  // RepairDB drops a table that names no family
  Status s = writer.Open(path);
  for (int i = from; i < to && s.ok(); i++) s = writer.Put(Key(i), string(100, 'a' + i % 26));
  if (s.ok()) s = writer.Finish();
  IngestExternalFileOptions options;
  options.move_files = move;
  options.write_global_seqno = move;  // on a local disk, RepairDB drops a table in which it was written
  options.failed_move_fall_back_to_copy = false;
  return s.ok() ? db->IngestExternalFile(Family(), {path}, options) : s;
}

// Leaves a transaction prepared, or commits those that recovery found so.
Status Transact(const string& verb, int from, int to) {
  auto* transactions = static_cast<TransactionDB*>(db.get());
  std::vector<Transaction*> prepared;
  Status s;
  if (verb == "commit") {
    transactions->GetAllPreparedTransactions(&prepared);
    for (Transaction* t : prepared) s = std::unique_ptr<Transaction>(t)->Commit();
    return s;
  }
  Transaction* t = transactions->BeginTransaction(WriteOptions());
  s = t->SetName("t" + std::to_string(from));
  for (int i = from; i < to && s.ok(); i++) s = t->Put(Key(i), string(100, 'a' + i % 26));
  return s.ok() ? t->Prepare() : s;
}

// Backs the open database up or, given a folder, restores the newest backup into it.
Status Back(const string& backups, const string& dir, const string& wal_dir, bool keep_log_files) {
  BackupEngine* opened = nullptr;
  BackupEngineOptions options(backups);
  options.backup_log_files = !keep_log_files;
  Status s = BackupEngine::Open(options, env.get(), &opened);
  std::unique_ptr<BackupEngine> engine(opened);
  if (!s.ok()) return s;
  if (dir.empty()) return engine->CreateNewBackup(db.get());
  return engine->RestoreDBFromLatestBackup(dir, wal_dir.empty() ? dir : wal_dir, RestoreOptions(keep_log_files));
}

Status OnDatabase(const string& verb, const string& a, const string& b, const string& c, std::ostream& out) {
  if (!db) return Status::Aborted("not open");
  if (verb == "sync" || verb == "write") return Fill(stoi(a), stoi(b), c.empty() ? 100 : stoi(c), verb == "sync");
  if (verb == "count") return Count(out);
  if (verb == "pump") return Pump(stoi(a), stoi(b));
  if (verb == "updates" || verb == "updates-begin") {
    Status s = db->GetUpdatesSince(1, &updates);
    return s.ok() && verb == "updates" ? CountUpdates(out) : s;
  }
  if (verb == "updates-end") return CountUpdates(out);
  if (verb == "compact") {
    CompactRangeOptions options;
    options.target_path_id = second_path.empty() ? 0 : 1;
    return db->CompactRange(options, Family(), nullptr, nullptr);
  }
  if (verb == "ingest" || verb == "ingest-move") return Ingest(stoi(a), stoi(b), c, verb == "ingest-move");
  if (verb == "prepare") return Transact(verb, stoi(a), stoi(b));
  if (verb == "commit") return Transact(verb, 0, 0);
  if (verb == "backup" || verb == "backup-tables") return Back(a, "", "", verb == "backup-tables");
  if (verb == "merge") {
    WriteOptions synced;
    synced.sync = true;
    return db->Merge(synced, a, b);
  }
  if (verb == "get") {
    string value;
    Status s = db->Get(ReadOptions(), a, &value);
    out << " " << value;
    return s;
  }
  if (verb == "flush") return db->Flush(FlushOptions(), Family());
  if (verb == "sync-wal") return db->FlushWAL(true);
  if (verb == "catch-up") return db->TryCatchUpWithPrimary();
  if (verb == "add-family") {
    ColumnFamilyHandle* handle = nullptr;
    ColumnFamilyOptions options;
    if (!a.empty()) options.cf_paths = {{a, UINT64_MAX}};
    Status s = db->CreateColumnFamily(options, kFamily, &handle);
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
  if (verb == "watch-listing") return watch_listing = true, Status::OK();
  if (verb == "watch-tables") return watch_tables = true, Status::OK();
  if (verb == "hide-paths") return hide_paths = true, Status::OK();
  if (verb == "wrap") return wrapper = std::make_unique<EnvWrapper>(env.get()), Status::OK();
  if (verb == "exit") {
    (void)db.release();  // as a program that never closes it
    (void)env.release();
    exit(0);
  }
  if (verb == "second-path") return second_path = a, Status::OK();
  if (verb == "restore" || verb == "restore-keeping") return Back(a, b, c, verb == "restore-keeping");
  if (verb == "submit") return Submit(a, b);
  if (verb.substr(0, 4) == "open" || verb.substr(0, 7) == "destroy" || verb == "repair") return Open(verb, a, b);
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
