#include "pool.h"

#include <rocksdb/cache.h>
#include <rocksdb/env.h>
#include <rocksdb/options.h>
#include <rocksdb/table.h>

#include <cstdlib>
#include <cstring>

using rocksdb::Cache;
using rocksdb::Slice;

namespace {

// PrivateCache is one open store's view of a shared cache, in which it sees only its own blocks.
//
// RocksDB names a block by its table's origin, so two stores with links to one table would share it.
// A block that repair has blanked in one would then read as empty in the other, which lacks the patch.
class PrivateCache : public Cache {
 public:
  explicit PrivateCache(std::shared_ptr<Cache> shared) : shared_(std::move(shared)), id_(shared_->NewId()) {}

  using Cache::Insert;
  using Cache::Lookup;
  using Cache::Release;
  rocksdb::Status Insert(const Slice& key, void* value, size_t charge, DeleterFn deleter, Handle** handle,
                         Priority priority) override {
    return shared_->Insert(Key(key, id_), value, charge, deleter, handle, priority);
  }
  Handle* Lookup(const Slice& key, rocksdb::Statistics* stats) override { return shared_->Lookup(Key(key, id_), stats); }
  void Erase(const Slice& key) override { shared_->Erase(Key(key, id_)); }

  const char* Name() const override { return shared_->Name(); }
  bool Ref(Handle* handle) override { return shared_->Ref(handle); }
  bool Release(Handle* handle, bool erase) override { return shared_->Release(handle, erase); }
  void* Value(Handle* handle) override { return shared_->Value(handle); }
  uint64_t NewId() override { return shared_->NewId(); }
  void SetCapacity(size_t capacity) override { shared_->SetCapacity(capacity); }
  void SetStrictCapacityLimit(bool strict) override { shared_->SetStrictCapacityLimit(strict); }
  bool HasStrictCapacityLimit() const override { return shared_->HasStrictCapacityLimit(); }
  size_t GetCapacity() const override { return shared_->GetCapacity(); }
  size_t GetUsage() const override { return shared_->GetUsage(); }
  size_t GetUsage(Handle* handle) const override { return shared_->GetUsage(handle); }
  size_t GetPinnedUsage() const override { return shared_->GetPinnedUsage(); }
  size_t GetCharge(Handle* handle) const override { return shared_->GetCharge(handle); }
  DeleterFn GetDeleter(Handle* handle) const override { return shared_->GetDeleter(handle); }
  void EraseUnRefEntries() override { shared_->EraseUnRefEntries(); }
  void ApplyToAllEntries(const std::function<void(const Slice&, void*, size_t, DeleterFn)>& visit,
                         const ApplyToAllEntriesOptions& options) override {
    shared_->ApplyToAllEntries(visit, options);
  }

 private:
  // Key is a key of RocksDB's, which has 16 bytes, followed by the store's id.
  class Key {
   public:
    Key(const Slice& key, uint64_t id) : size_(key.size() + sizeof id) {
      if (size_ > sizeof bytes_) std::abort();
      memcpy(bytes_, key.data(), key.size());
      memcpy(bytes_ + key.size(), &id, sizeof id);
    }
    operator Slice() const { return {bytes_, size_}; }

   private:
    char bytes_[128];
    const size_t size_;
  };

  const std::shared_ptr<Cache> shared_;
  const uint64_t id_;
};

}  // namespace

struct ews_pool {
  std::shared_ptr<Cache> cache;
};

ews_pool* ews_pool_new() { return new ews_pool; }

void ews_pool_free(ews_pool* pool) { delete pool; }

// Each of the C API's handles starts with the C++ object that it wraps.
void ews_pool_join(ews_pool* pool, rocksdb_options_t* handle, int threads) {
  auto* options = reinterpret_cast<rocksdb::Options*>(handle);
  auto& cache = options->table_factory->GetOptions<rocksdb::BlockBasedTableOptions>()->block_cache;
  if (!pool->cache) pool->cache = cache;
  cache = std::make_shared<PrivateCache>(pool->cache);
  rocksdb::Env::Default()->IncBackgroundThreadsIfNeeded(threads, rocksdb::Env::HIGH);
  rocksdb::Env::Default()->IncBackgroundThreadsIfNeeded(threads, rocksdb::Env::LOW);
}
