#include "library.hh"

#include <dlfcn.h>

#include <sstream>

namespace eyewall {
namespace {

// By its soname, so that a program that links the library gets the same copy.
constexpr char kSoname[] = "libeyewall.so.1";

template <typename Function>
void Resolve(void* handle, const char* name, const char* version, Function* function, std::string* failure) {
  *function = reinterpret_cast<Function>(dlvsym(handle, name, version));
  if (*function == nullptr) {
    *failure = std::string(kSoname) + " is from another release than the plugin: it lacks " + name + "@" + version;
  }
}

Library* Load() {
  auto* lib = new Library;  // never freed: threads may still write while the process exits
  void* handle = dlopen(kSoname, RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) {
    lib->failure = std::string(dlerror()) + "; it belongs beside the plugin, or on the library path";
    return lib;
  }
#define EYEWALL_RESOLVE(name) Resolve(handle, "eyewall_" #name, EYEWALL_BRIDGE_VERSION, &lib->name, &lib->failure);
  EYEWALL_FUNCTIONS(EYEWALL_RESOLVE)
#undef EYEWALL_RESOLVE
  Resolve(handle, "eyewall_error_message", "EYEWALL_1", &lib->error_message, &lib->failure);
  Resolve(handle, "eyewall_buffer_free", "EYEWALL_1", &lib->buffer_free, &lib->failure);
  return lib;
}

}  // namespace

const Library& Lib() {
  static const Library* lib = Load();
  return *lib;
}

rocksdb::IOStatus ToStatus(eyewall_code code, const std::string& path) {
  if (code == EYEWALL_OK) return rocksdb::IOStatus::OK();
  return rocksdb::IOStatus::IOError("eyewall: " + path, Lib().error_message());
}

std::string Take(eyewall_buffer* buffer) {
  std::string text(buffer->data, buffer->size);
  Lib().buffer_free(buffer);
  return text;
}

std::vector<std::string> TakeNames(eyewall_buffer* buffer) {
  std::vector<std::string> names;
  std::istringstream list(Take(buffer));
  for (std::string name; std::getline(list, name, '/');) names.push_back(name);
  return names;
}

}  // namespace eyewall
