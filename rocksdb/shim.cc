#include "shim.h"

#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/experimental.h>
#include <rocksdb/listener.h>

#include <algorithm>
#include <cstring>

#include "infolog.hh"
#include "tablefs.hh"

using rocksdb::Status;

extern "C" void ewsEvent(uintptr_t owner, ews_event event, char* message);
extern "C" char* ewsBeforeTable(uintptr_t owner);

namespace {

// Each of the C API's handles starts with the C++ object that it wraps.
rocksdb::DB* Unwrap(rocksdb_t* db) { return *reinterpret_cast<rocksdb::DB**>(db); }
rocksdb::Options* Unwrap(rocksdb_options_t* options) { return reinterpret_cast<rocksdb::Options*>(options); }
rocksdb::ColumnFamilyHandle* Unwrap(rocksdb_column_family_handle_t* family) {
  return *reinterpret_cast<rocksdb::ColumnFamilyHandle**>(family);
}
const rocksdb::Snapshot* Unwrap(const rocksdb_snapshot_t* snapshot) {
  return snapshot ? *reinterpret_cast<const rocksdb::Snapshot* const*>(snapshot) : nullptr;
}

char* Message(const Status& status) { return status.ok() ? nullptr : strdup(status.ToString().c_str()); }

class Listener : public rocksdb::EventListener {
 public:
  explicit Listener(uintptr_t owner) : owner_(owner) {}

  void OnFlushCompleted(rocksdb::DB*, const rocksdb::FlushJobInfo&) override { Changed(); }
  void OnCompactionCompleted(rocksdb::DB*, const rocksdb::CompactionJobInfo&) override { Changed(); }
  void OnTableFileDeleted(const rocksdb::TableFileDeletionInfo&) override { Changed(); }
  void OnMemTableSealed(const rocksdb::MemTableInfo&) override { ewsEvent(owner_, EWS_MEMTABLE_SEALED, nullptr); }

  // A compaction that meets damage has changed nothing and is retried, so writes
  // may go on. Any other failure stops the database for good.
  void OnBackgroundError(rocksdb::BackgroundErrorReason reason, Status* status) override {
    bool damage = reason == rocksdb::BackgroundErrorReason::kCompaction && status->IsCorruption();
    ewsEvent(owner_, damage ? EWS_COMPACTION_DAMAGED : EWS_FAILED, status->ToString().data());
    *status = damage ? Status::OK() : Status(*status, Status::Severity::kFatalError);
  }

  void OnErrorRecoveryBegin(rocksdb::BackgroundErrorReason, Status, bool* recover) override { *recover = false; }

 private:
  void Changed() { ewsEvent(owner_, EWS_FILES_CHANGED, nullptr); }

  const uintptr_t owner_;
};

rocksdb::IOStatus BeforeTable(uintptr_t owner) {
  std::unique_ptr<char, decltype(&free)> failure(ewsBeforeTable(owner), free);
  return failure ? rocksdb::IOStatus::IOError(failure.get()) : rocksdb::IOStatus::OK();
}

constexpr size_t kPageBytes = 64 << 10;

}  // namespace

struct ews_hooks {
  std::shared_ptr<eyewall::TableFS> fs;
  std::unique_ptr<rocksdb::Env> env = rocksdb::NewCompositeEnv(fs);
};

ews_hooks* ews_attach(rocksdb_options_t* options, const char* dir, uintptr_t owner) {
  auto* hooks = new ews_hooks{std::make_shared<eyewall::TableFS>([owner] { return BeforeTable(owner); })};
  Unwrap(options)->env = hooks->env.get();
  Unwrap(options)->info_log = std::make_shared<eyewall::InfoLog>(dir);
  Unwrap(options)->listeners.push_back(std::make_shared<Listener>(owner));
  return hooks;
}

void ews_detach(ews_hooks* hooks) { delete hooks; }

char* ews_reopen(ews_hooks* hooks, const char* path) { return Message(hooks->fs->Reopen(path)); }

// The C API flushes one family at a time, which is not atomic.
char* ews_flush(rocksdb_t* db, rocksdb_column_family_handle_t** families, size_t count, bool wait) {
  std::vector<rocksdb::ColumnFamilyHandle*> all;
  for (size_t i = 0; i < count; i++) all.push_back(Unwrap(families[i]));
  rocksdb::FlushOptions options;
  // A repair's flush must not wait for the compaction that the damage holds up.
  options.allow_write_stall = true;
  options.wait = wait;
  Status status = Unwrap(db)->Flush(options, all);
  // While writes are stopped, RocksDB takes only a flush that waits.
  if (status.IsTryAgain()) {
    options.wait = true;
    status = Unwrap(db)->Flush(options, all);
  }
  return Message(status);
}

char* ews_compact(rocksdb_t* db, rocksdb_column_family_handle_t* family) {
  rocksdb::CompactRangeOptions options;
  options.bottommost_level_compaction = rocksdb::BottommostLevelCompaction::kForceOptimized;
  return Message(Unwrap(db)->CompactRange(options, Unwrap(family), nullptr, nullptr));
}

// CompactRange would flush on its own, which is atomic only while writes are kept out.
bool ews_sink(rocksdb_t* db, rocksdb_column_family_handle_t* family, uint64_t through) {
  rocksdb::ColumnFamilyMetaData tables;
  Unwrap(db)->GetColumnFamilyMetaData(Unwrap(family), &tables);
  const int last = tables.levels.back().level;
  bool done = true, compacting = false;
  std::vector<std::string> first_level;
  for (const auto& level : tables.levels) {
    for (const auto& file : level.files) {
      done = done && (level.level == last || file.smallest_seqno > through);
      compacting = compacting || file.being_compacted;
      if (level.level == 0) first_level.push_back(file.name);
    }
  }
  if (done || compacting) return done;
  // A suggestion moves tables down one level, but none from the lowest that has any.
  // The listener hears of real failures. After others, the next call tries again.
  if (first_level.size() == tables.file_count) {
    rocksdb::CompactionOptions options;
    options.compression = rocksdb::kDisableCompressionOption;  // the level's own
    options.output_file_size_limit = Unwrap(db)->GetOptions(Unwrap(family)).target_file_size_base;
    Unwrap(db)->CompactFiles(options, Unwrap(family), first_level, last).PermitUncheckedError();
    return false;
  }
  rocksdb::experimental::SuggestCompactRange(Unwrap(db), Unwrap(family), nullptr, nullptr).PermitUncheckedError();
  return tables.levels.back().files.empty();  // then no suggestion would ever get them there
}

char* ews_set_options(rocksdb_t* db, rocksdb_column_family_handle_t* family, const char* options) {
  std::unordered_map<std::string, std::string> parsed;
  Status status = rocksdb::StringToMap(options, &parsed);
  return Message(status.ok() ? Unwrap(db)->SetOptions(Unwrap(family), parsed) : status);
}

char* ews_verify(rocksdb_t* db) { return Message(Unwrap(db)->VerifyChecksum()); }

struct ews_scan {
  std::string from, to, page;
  rocksdb::Slice bound;
  std::unique_ptr<rocksdb::Iterator> iterator;
  bool started = false;
};

ews_scan* ews_scan_open(rocksdb_t* db, rocksdb_column_family_handle_t* family, const rocksdb_snapshot_t* snapshot,
                        const char* from, size_t from_size, const char* to, size_t to_size) {
  auto* scan = new ews_scan;
  scan->from.assign(from, from + from_size);
  scan->to.assign(to, to + to_size);
  scan->bound = scan->to;
  rocksdb::ReadOptions options;
  options.snapshot = Unwrap(snapshot);
  if (to_size > 0) options.iterate_upper_bound = &scan->bound;
  scan->iterator.reset(Unwrap(db)->NewIterator(options, Unwrap(family)));
  return scan;
}

ews_page ews_scan_next(ews_scan* scan, size_t max_pairs) {
  rocksdb::Iterator& it = *scan->iterator;
  eyewall::ReadWatch watch;
  Status status;
  bool done = false;
  scan->page.clear();
  for (size_t n = 0; n < max_pairs && scan->page.size() < kPageBytes; n++) {
    scan->started ? it.Next() : it.Seek(scan->from);
    scan->started = true;
    status = watch.status().ok() ? it.status() : watch.status();
    done = !status.ok() || !it.Valid();
    if (done) break;
    const uint32_t sizes[] = {static_cast<uint32_t>(it.key().size()), static_cast<uint32_t>(it.value().size())};
    scan->page.append(reinterpret_cast<const char*>(sizes), sizeof sizes);
    scan->page.append(it.key().data(), sizes[0]).append(it.value().data(), sizes[1]);
  }
  return {scan->page.data(), scan->page.size(), done, Message(status)};
}

ews_page ews_scan_find_entity(ews_scan* scan) {
  rocksdb::Iterator& it = *scan->iterator;
  auto named = [](const rocksdb::WideColumn& column) { return column.name() != rocksdb::kDefaultWideColumnName; };
  for (it.Seek(scan->from); it.Valid(); it.Next()) {
    if (std::any_of(it.columns().begin(), it.columns().end(), named)) return {it.key().data(), it.key().size(), false, nullptr};
  }
  return {nullptr, 0, true, Message(it.status())};
}

void ews_scan_close(ews_scan* scan) { delete scan; }
