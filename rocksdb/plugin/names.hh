#pragma once

#include <string>
#include <string_view>

namespace eyewall {

inline std::string_view BaseName(std::string_view path) { return path.substr(path.rfind('/') + 1); }

// With its last slash.
inline std::string DirName(const std::string& path) { return path.substr(0, path.size() - BaseName(path).size()); }

inline bool IsOptionsFile(const std::string& path) { return BaseName(path).substr(0, 8) == "OPTIONS-"; }

// 000012.log, or what an SstFileManager renames it to: 000012.log.trash and the like.
inline bool LooksLikeWal(const std::string& path) {
  const std::string_view name = BaseName(path);
  const size_t digits = name.find_first_not_of("0123456789");
  return digits > 0 && digits != name.npos && name.substr(digits, 4) == ".log";
}

}  // namespace eyewall
