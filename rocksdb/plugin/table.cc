// Reads a table from its copy in the cache, whose layout internal/front/plugin/cache draws. A hit stays
// in C++, because a call into Go would cost more than the read. Anything else is left to Go.

#include "table.hh"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <utility>

#if defined(__x86_64__)
#include <nmmintrin.h>
#endif

#include "library.hh"

namespace eyewall {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

constexpr size_t kSectorWords = 64, kSector = 8 * kSectorWords, kPayload = kSector - 4;
constexpr size_t kSectorsAtOnce = 64;

#if defined(__x86_64__)
const bool kCanCheck = (__builtin_cpu_init(), __builtin_cpu_supports("sse4.2"));

// The CRC of a sound sector, with its trailer, is 0. The instruction can work on three at once.
__attribute__((target("sse4.2"))) bool Sound(const uint64_t* words, size_t sectors, uint32_t seed) {
  uint64_t wrong = 0;
  for (size_t first = 0; first < sectors; first += 3) {
    const size_t second = std::min(first + 1, sectors - 1), third = std::min(first + 2, sectors - 1);
    const auto start = [seed](size_t sector) -> uint64_t { return static_cast<uint32_t>((seed + sector) << 1 | 1); };
    uint64_t a = start(first), b = start(second), c = start(third);
    for (size_t i = 0; i < kSectorWords; i++) {
      a = _mm_crc32_u64(a, words[first * kSectorWords + i]);
      b = _mm_crc32_u64(b, words[second * kSectorWords + i]);
      c = _mm_crc32_u64(c, words[third * kSectorWords + i]);
    }
    wrong |= a | b | c;
  }
  return wrong == 0;
}
#else
const bool kCanCheck = false;
bool Sound(const uint64_t*, size_t, uint32_t) { return false; }
#endif

class TableReader final : public rocksdb::FSRandomAccessFile {
 public:
  TableReader(std::string path, const eyewall_table& table) : path_(std::move(path)), table_(table) {}

  ~TableReader() override { Lib().db_close_table(table_.handle); }

  IOStatus Read(uint64_t offset, size_t n, const IOOptions&, rocksdb::Slice* result, char* scratch,
                IODebugContext*) const override {
    *result = rocksdb::Slice();
    if (scratch == nullptr) {
      return IOStatus::NotSupported("eyewall: " + path_, "files=all cannot map a file into memory; turn allow_mmap_reads off");
    }
    n = std::min<uint64_t>(n, table_.size - std::min(offset, table_.size));
    if (const size_t hit = ReadCached(offset, n, scratch); hit < n) {
      IOStatus status = ToStatus(Lib().db_read_table(table_.handle, offset + hit, scratch + hit, n - hit), path_);
      if (!status.ok()) return status;
    }
    *result = rocksdb::Slice(scratch, n);
    return IOStatus::OK();
  }

  // A copy that is still being filled leaves it to RocksDB, whose longer reads save round trips.
  IOStatus Prefetch(uint64_t offset, size_t n, const IOOptions&, IODebugContext*) override {
    const off_t from = offset / kPayload * kSector;
    const off_t end = (std::min(offset + n, table_.size) + kPayload - 1) / kPayload * kSector;
    if (table_.fd < 0 || lseek(table_.fd, from, SEEK_HOLE) < end) return IOStatus::NotSupported();
    posix_fadvise(table_.fd, from, end - from, POSIX_FADV_WILLNEED);
    return IOStatus::OK();
  }

  void Hint(AccessPattern pattern) override {
    if (table_.fd >= 0) posix_fadvise(table_.fd, 0, 0, pattern == kRandom ? POSIX_FADV_RANDOM : POSIX_FADV_NORMAL);
  }

 private:
  // Returns how many of the bytes the cache had.
  size_t ReadCached(uint64_t offset, size_t n, char* out) const {
    alignas(64) uint64_t words[kSectorsAtOnce * kSectorWords];
    uint64_t sector = offset / kPayload;
    size_t skip = offset % kPayload, done = 0;
    while (done < n && table_.fd >= 0 && kCanCheck) {
      const size_t sectors = std::min((skip + n - done + kPayload - 1) / kPayload, kSectorsAtOnce);
      if (pread(table_.fd, words, sectors * kSector, sector * kSector) != static_cast<ssize_t>(sectors * kSector) ||
          !Sound(words, sectors, table_.salt + sector)) {
        break;
      }
      for (size_t i = 0; i < sectors; i++, skip = 0) {
        const size_t part = std::min(kPayload - skip, n - done);
        // The compiler would inline memcpy as a string instruction, which is slow for so few bytes.
        std::memmove(out + done, reinterpret_cast<const char*>(words) + i * kSector + skip, part);
        done += part;
      }
      sector += sectors;
    }
    return done;
  }

  const std::string path_;
  const eyewall_table table_;
};

}  // namespace

std::unique_ptr<rocksdb::FSRandomAccessFile> NewTableReader(std::string path, const eyewall_table& table) {
  return std::make_unique<TableReader>(std::move(path), table);
}

}  // namespace eyewall
