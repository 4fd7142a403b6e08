// Gives RocksDB the scheme eyewall://.

#include <rocksdb/utilities/object_registry.h>

#include "file_systems.hh"
#include "library.hh"

namespace eyewall {
namespace {

rocksdb::FileSystem* NewFileSystem(const std::string& uri, std::unique_ptr<rocksdb::FileSystem>* guard, std::string* error) {
  const auto fail = [error](const std::string& cause) {
    *error = "eyewall: " + cause;
    return nullptr;
  };
  if (!Lib().failure.empty()) return fail(Lib().failure);
  uint64_t fs = 0;
  bool all_files = false;
  if (Lib().wal_open(uri.c_str(), &fs, &all_files) != EYEWALL_OK) return fail(Lib().error_message());
  auto system = NewWalFileSystem(fs);
  if (all_files) {
    if (Lib().db_open(uri.c_str(), &fs) != EYEWALL_OK) return fail(Lib().error_message());
    system = NewDbFileSystem(fs, std::move(system));
  }
  *guard = std::move(system);
  return guard->get();
}

}  // namespace
}  // namespace eyewall

// RocksDB's convention: the initializer registers the plugin, and `-u eyewall_reg` pulls it out of an archive.
extern "C" {
__attribute__((visibility("default"))) rocksdb::FactoryFunc<rocksdb::FileSystem> eyewall_reg =
    rocksdb::ObjectLibrary::Default()->AddFactory<rocksdb::FileSystem>(
        rocksdb::ObjectLibrary::PatternEntry("eyewall", false).AddSeparator("://", false), eyewall::NewFileSystem);
}
