#include "memtable.h"

#include <rocksdb/db.h>
#include <rocksdb/memtablerep.h>

#include <map>
#include <mutex>
#include <optional>
#include <shared_mutex>

#include "entrytree.hh"

using eyewall::EntryTree;
using eyewall::Key;
using rocksdb::MemTableRep;
using rocksdb::Slice;

extern "C" bool ewsExcludeReaders(uintptr_t owner);

// Upcoming lists the keys that a batch is about to insert, by family.
struct Upcoming : rocksdb::WriteBatch::Handler {
  struct Keys {
    std::vector<Key> all;
    size_t inserted = 0;
    EntryTree::Hint hints[EntryTree::kWarmed];
  };

  rocksdb::Status PutCF(uint32_t family, const Slice& key, const Slice&) override { return DeleteCF(family, key); }
  rocksdb::Status DeleteCF(uint32_t family, const Slice& key) override {
    families[family].all.emplace_back(key, UINT64_MAX);
    return {};
  }
  rocksdb::Status DeleteRangeCF(uint32_t, const Slice&, const Slice&) override { return {}; }

  std::map<uint32_t, Keys> families;
};

// It keeps the skip list's name, so that stock tools can open the store by its OPTIONS file.
struct ews_memtables : rocksdb::SkipListFactory {
  explicit ews_memtables(uintptr_t handle) : owner(handle) {}

  using SkipListFactory::CreateMemTableRep;
  MemTableRep* CreateMemTableRep(const MemTableRep::KeyComparator&, rocksdb::Allocator* allocator,
                                 const rocksdb::SliceTransform*, rocksdb::Logger*, uint32_t family) override;
  bool IsInsertConcurrentlySupported() const override { return false; }
  bool CanHandleDuplicatedKey() const override { return false; }

  // Alone reports whether nobody reads the database, or will until this write has ended.
  // Asking this late lets reads go on while RocksDB stalls the write.
  bool Alone() {
    if (!alone) alone = ewsExcludeReaders(owner);
    return *alone;
  }

  const uintptr_t owner;
  // These two belong to the write that is under way.
  std::optional<bool> alone = false;
  Upcoming upcoming;
};

namespace {

// Index is a tree with the lock that lets one thread insert while others read.
struct Index {
  EntryTree tree;
  mutable std::shared_mutex mutex{};
};

// Cursor copies a leaf's pointers, so that it holds no lock between calls. What is inserted
// after the copy is too new for its reader to see.
class Cursor : public MemTableRep::Iterator {
 public:
  explicit Cursor(const Index& index) : index_(index) {}

  bool Valid() const override { return at_ >= 0 && at_ < count_; }
  const char* key() const override { return entries_[at_]; }

  void Next() override {
    constexpr int kAhead = 8;
    if (at_ + kAhead < count_) __builtin_prefetch(entries_[at_ + kAhead]);
    if (++at_ < count_) return;
    Load([&](const EntryTree& tree) { return tree.Find(Key(entries_[count_ - 1])); }, 1);
    for (int i = at_; i < std::min(at_ + kAhead, count_); i++) __builtin_prefetch(entries_[i]);
  }

  void Prev() override {
    if (--at_ < 0) Load([&](const EntryTree& tree) { return tree.Find(Key(entries_[0])); }, -1);
  }

  void Seek(const Slice& internal, const char* entry) override {
    Load([&](const EntryTree& tree) { return tree.Find(entry ? Key(entry) : Key(internal)); }, 0);
  }

  void SeekForPrev(const Slice& internal, const char* entry) override {
    Seek(internal, entry);
    if (!Valid()) SeekToLast();
    while (Valid() && (entry ? Key(entry) : Key(internal)) < Key(key())) Prev();
  }

  void SeekToFirst() override { Load(std::mem_fn(&EntryTree::First), 0); }
  void SeekToLast() override { Load(std::mem_fn(&EntryTree::Last), -1); }

 private:
  // Load moves to the entry that is `step` entries on from the one after a gap.
  template <typename Locate>
  void Load(Locate locate, int step) {
    std::shared_lock lock(index_.mutex);
    if (index_.tree.Empty()) return;
    auto [leaf, at] = locate(index_.tree);
    for (at += step; at >= leaf->count && leaf->next; leaf = leaf->next) at -= leaf->count;
    at_ = at;
    count_ = leaf->count;
    std::copy_n(leaf->entries, count_, entries_);
  }

  const Index& index_;
  const char* entries_[EntryTree::kWidth];
  int at_ = 0, count_ = 0;
};

// RocksDB destroys, but never frees, a cursor that it asked to have in its Arena, a class that
// it keeps private. So this one is on the heap, and the next to end on its thread frees it.
class ArenaCursor : public Cursor {
 public:
  using Cursor::Cursor;
  ~ArenaCursor() override {
    struct Free {
      void operator()(void* memory) const { ::operator delete(memory); }
    };
    thread_local std::unique_ptr<void, Free> ended;
    ended.reset(this);
  }
};

class Memtable : public MemTableRep {
 public:
  Memtable(ews_memtables& maker, rocksdb::Allocator* allocator, uint32_t family)
      : MemTableRep(allocator),
        maker_(maker),
        family_(family),
        index_{EntryTree([this](size_t size) { return Fresh(size); })} {}

  rocksdb::KeyHandle Allocate(size_t size, char** entry) override {
    if (size > spare_size_) {
      spare_ = Fresh(size);
      spare_size_ = size;
    }
    size_ = size;
    return *entry = spare_;
  }

  // With no reader, nobody can ever ask for a key's older version. Writing over it
  // spares the memory, and the flushes and compactions that would only drop it.
  void Insert(rocksdb::KeyHandle handle) override {
    char* entry = static_cast<char*>(handle);
    const Key key(entry);
    const EntryTree::Hint hint = NextHint(key);
    std::lock_guard lock(index_.mutex);
    const EntryTree::Place at = index_.tree.MakeRoom(key, hint);
    if (char* old = EntryTree::Newest(at, key); old && size_ <= SizeOf(old) && maker_.Alone()) {
      memcpy(old, entry, size_);
      return;
    }
    EntryTree::Insert(at, entry);
    spare_ += size_;
    spare_size_ -= size_;
  }

  bool Contains(const char* entry) const override {
    Cursor cursor(index_);
    cursor.Seek({}, entry);
    return cursor.Valid() && !(Key(entry) < Key(cursor.key()));
  }

  // The inherited Get leaks its cursor. LookupKey is private too, but starts with a pointer to the key as an entry has it.
  void Get(const rocksdb::LookupKey& key, void* context, bool (*visit)(void*, const char*)) override {
    Cursor cursor(index_);
    cursor.Seek({}, *reinterpret_cast<const char* const*>(&key));
    while (cursor.Valid() && visit(context, cursor.key())) cursor.Next();
  }

  // RocksDB's allocator counts all of it.
  size_t ApproximateMemoryUsage() override { return 0; }

  Iterator* GetIterator(rocksdb::Arena* arena) override { return arena ? new ArenaCursor(index_) : new Cursor(index_); }

 private:
  // NextHint needs no lock, since only this thread changes the tree.
  EntryTree::Hint NextHint(const Key& key) {
    auto& [keys, inserted, hints] = maker_.upcoming.families[family_];
    const size_t n = inserted++;
    if (n >= keys.size()) return {};
    if (n % EntryTree::kWarmed == 0) index_.tree.Warm(&keys[n], std::min<size_t>(keys.size() - n, EntryTree::kWarmed), hints);
    return keys[n].user == key.user ? hints[n % EntryTree::kWarmed] : EntryTree::Hint{};
  }

  char* Fresh(size_t size) {
    char* memory;
    MemTableRep::Allocate(size, &memory);
    return memory;
  }

  // An entry ends with its value, which has a length like the key's.
  static size_t SizeOf(const char* entry) {
    const Slice key = rocksdb::GetLengthPrefixedSlice(entry);
    const Slice value = rocksdb::GetLengthPrefixedSlice(key.data() + key.size());
    return value.data() + value.size() - entry;
  }

  ews_memtables& maker_;
  const uint32_t family_;
  Index index_;
  // RocksDB builds each entry, of size_ bytes, at spare_. One that overwrites another leaves that memory for the next.
  char* spare_ = nullptr;
  size_t spare_size_ = 0, size_ = 0;
};

}  // namespace

MemTableRep* ews_memtables::CreateMemTableRep(const MemTableRep::KeyComparator&, rocksdb::Allocator* allocator,
                                              const rocksdb::SliceTransform*, rocksdb::Logger*, uint32_t family) {
  return new Memtable(*this, allocator, family);
}

// Each of the C API's handles starts with the C++ object that it wraps.
ews_memtables* ews_use_memtables(rocksdb_options_t* handle, uintptr_t owner) {
  auto* options = reinterpret_cast<rocksdb::Options*>(handle);
  auto memtables = std::make_shared<ews_memtables>(owner);
  options->memtable_factory = memtables;
  // RocksDB's count includes the entries that were overwritten.
  options->flush_verify_memtable_count = false;
  return memtables.get();
}

char* ews_write(rocksdb_t* db, ews_memtables* memtables, const char* batch, size_t size, bool* excluded) {
  rocksdb::WriteOptions options;
  options.disableWAL = true;
  rocksdb::WriteBatch changes(std::string(batch, size));
  changes.Iterate(&memtables->upcoming).PermitUncheckedError();
  memtables->alone.reset();
  const rocksdb::Status status = (*reinterpret_cast<rocksdb::DB**>(db))->Write(options, &changes);
  *excluded = memtables->alone.value_or(false);
  memtables->alone = false;
  memtables->upcoming.families.clear();
  return status.ok() ? nullptr : strdup(status.ToString().c_str());
}
