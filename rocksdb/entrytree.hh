// The index of a memtable.
#pragma once

#include <endian.h>
#include <rocksdb/slice.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <new>

namespace eyewall {

// Key is the start of a memtable's entry:
//
//   length of the next two, varint | user's key | sequence << 8 | type, u64 | ...
struct Key {
  explicit Key(const char* entry) {
    uint32_t length = 0;
    for (int shift = 0, more = 1; more; shift += 7, entry++) {
      length |= static_cast<uint32_t>(*entry & 0x7f) << shift;
      more = *entry & 0x80;
    }
    *this = Key(rocksdb::Slice(entry, length));
  }

  // From the same without its length, which RocksDB calls an internal key.
  explicit Key(rocksdb::Slice internal) : user(internal.data(), internal.size() - sizeof version) {
    memcpy(&version, user.data() + user.size(), sizeof version);
    version = le64toh(version);
  }

  Key(rocksdb::Slice key, uint64_t of_version) : user(key), version(of_version) {}

  // The order is bytewise, and newest first among a key's versions.
  bool operator<(const Key& other) const {
    const int order = user.compare(other.user);
    return order != 0 ? order < 0 : version > other.version;
  }

  rocksdb::Slice user;
  uint64_t version = 0;
};

// EntryTree is a B+ tree of pointers to entries. It only grows, and is not thread-safe.
//
// A skip list follows a pointer for each comparison, and in a large memtable most of those
// miss the cache. Here a node keeps four bytes of each key, so a search rarely reads an entry.
class EntryTree {
 public:
  static constexpr int kWidth = 64, kWarmed = 32;

  struct Node {
    // The node is for keys above low, up to and including high. Null is no bound.
    const char *low = nullptr, *high = nullptr;
    // All those keys begin with the same `shared` bytes, and heads has the next four of each.
    uint32_t shared = 0;
    uint16_t count = 0;
    bool leaf = true;
    Node* next = nullptr;  // among the leaves
    uint32_t heads[kWidth];
    // An inner node's entry i is the first in the leaves under its child i + 1.
    char* entries[kWidth];
  };

  // Place is a gap between entries. Its index is 0 only before the tree's first entry.
  struct Place {
    Node* leaf;
    int index;

    char* After() const { return index < leaf->count ? leaf->entries[index] : leaf->next ? leaf->next->entries[0] : nullptr; }
  };

  // Hint is the leaf for a key's next version, until that leaf splits and so gets another high.
  struct Hint {
    Node* leaf = nullptr;
    const char* high = nullptr;
  };

  // The memory that allocate returns, at any alignment, must outlive the tree.
  explicit EntryTree(std::function<char*(size_t)> allocate) : allocate_(std::move(allocate)) {}

  bool Empty() const { return root_ == nullptr; }

  // Find returns the gap before the first entry that is not below key. Like First and Last, it needs a tree that is not empty.
  Place Find(const Key& key) const {
    Node* node = root_;
    while (!node->leaf) node = Prefetched(Children(node)[Rank(node, key)], sizeof(Node));
    return {node, Rank(node, key)};
  }

  Place First() const {
    Node* node = root_;
    while (!node->leaf) node = Children(node)[0];
    return {node, 0};
  }

  Place Last() const {
    Node* node = root_;
    while (!node->leaf) node = Children(node)[node->count];
    return {node, node->count};
  }

  // MakeRoom is Find for a key that may be inserted: it splits the full nodes on its way.
  Place MakeRoom(const Key& key, Hint hint) {
    if (hint.leaf && hint.leaf->high == hint.high && hint.leaf->count < kWidth) return {hint.leaf, Rank(hint.leaf, key)};
    if (!root_) root_ = NewNode(true);
    if (root_->count == kWidth) {
      Node* top = NewNode(false);
      Children(top)[0] = root_;
      root_ = top;
    }
    Node* node = root_;
    while (!node->leaf) {
      const int index = Rank(node, key);
      Node* child = Children(node)[index];
      if (child->count == kWidth) {
        Split(node, index);
        if (Key(node->entries[index]) < key) child = Children(node)[index + 1];
      }
      node = child;
    }
    return {node, Rank(node, key)};
  }

  // Warm finds the leaves for up to kWarmed keys, and brings into the cache what inserting them will
  // read. It takes each step for all the keys before the next, so that their cache misses overlap.
  void Warm(const Key* keys, int count, Hint* hints) const {
    std::fill_n(hints, count, Hint{root_, nullptr});
    if (!root_) return;
    while (!hints[0].leaf->leaf) {
      for (int i = 0; i < count; i++) {
        hints[i].leaf = Prefetched(Children(hints[i].leaf)[Rank(hints[i].leaf, keys[i])], offsetof(Node, entries[4]));
      }
    }
    int ranks[kWarmed];
    for (int i = 0; i < count; i++) {
      hints[i].high = hints[i].leaf->high;
      ranks[i] = CountBelow(hints[i].leaf, Head(hints[i].leaf, keys[i]));
      __builtin_prefetch(hints[i].leaf->entries + ranks[i]);
    }
    for (int i = 0; i < count; i++) {
      if (ranks[i] == hints[i].leaf->count) continue;
      const char* entry = hints[i].leaf->entries[ranks[i]];
      __builtin_prefetch(entry);
      __builtin_prefetch(entry + keys[i].user.size() + 2 * sizeof keys[i].version);
    }
  }

  // Insert puts an entry at the place that MakeRoom has just returned for it.
  static void Insert(Place at, char* entry) {
    Node* node = at.leaf;
    std::copy_backward(node->heads + at.index, node->heads + node->count, node->heads + node->count + 1);
    std::copy_backward(node->entries + at.index, node->entries + node->count, node->entries + node->count + 1);
    node->heads[at.index] = Head(node, Key(entry));
    node->entries[at.index] = entry;
    node->count++;
  }

  // Newest returns the latest version of key's user key, given the place of a later one still.
  static char* Newest(Place at, const Key& key) {
    if (at.index < at.leaf->count && at.leaf->heads[at.index] != Head(at.leaf, key)) return nullptr;
    char* entry = at.After();
    return entry && Key(entry).user == key.user ? entry : nullptr;
  }

 private:
  struct Inner : Node {
    Node* children[kWidth + 1];
  };

  // kNoHead fills the unused heads, so that CountBelow can count over all of them without a branch.
  static constexpr uint32_t kNoHead = UINT32_MAX;

  static Node** Children(Node* node) { return static_cast<Inner*>(node)->children; }

  static Node* Prefetched(Node* node, size_t bytes) {
    constexpr size_t kCacheLine = 64;
    for (size_t at = 0; at < bytes; at += kCacheLine) __builtin_prefetch(reinterpret_cast<char*>(node) + at);
    return node;
  }

  // Heads are in the order of their keys, but different keys may have the same.
  static uint32_t Head(const Node* node, const Key& key) {
    uint32_t head = 0;
    if (node->shared + sizeof head <= key.user.size()) {
      memcpy(&head, key.user.data() + node->shared, sizeof head);
      return be32toh(head);
    }
    for (size_t i = node->shared; i < node->shared + sizeof head; i++) {
      head = head << 8 | (i < key.user.size() ? static_cast<uint8_t>(key.user[i]) : 0);
    }
    return head;
  }

  static int CountBelow(const Node* node, uint32_t head) {
    int below = 0;
    for (uint32_t other : node->heads) below += other < head;
    return below;
  }

  // Rank counts a node's entries that are below key.
  static int Rank(const Node* node, const Key& key) {
    const uint32_t head = Head(node, key);
    const int below = CountBelow(node, head);
    int end = below;
    while (end < node->count && node->heads[end] == head) end++;
    auto is_below = [&](const char* entry) { return Key(entry) < key; };
    return std::partition_point(node->entries + below, node->entries + end, is_below) - node->entries;
  }

  Node* NewNode(bool leaf) {
    char* memory = allocate_((leaf ? sizeof(Node) : sizeof(Inner)) + alignof(Inner) - 1);
    memory += -reinterpret_cast<uintptr_t>(memory) % alignof(Inner);
    Node* node = leaf ? new (memory) Node : new (memory) Inner;
    node->leaf = leaf;
    std::fill_n(node->heads, kWidth, kNoHead);
    return node;
  }

  // Split moves the upper half of a full child to a new node. The parent has room.
  void Split(Node* parent, int index) {
    constexpr int kHalf = kWidth / 2;
    Node *left = Children(parent)[index], *right = NewNode(left->leaf);
    char* middle = left->entries[kHalf];
    const int from = left->leaf ? kHalf : kHalf + 1;
    std::copy(left->heads + from, left->heads + kWidth, right->heads);
    std::copy(left->entries + from, left->entries + kWidth, right->entries);
    std::fill(left->heads + kHalf, left->heads + kWidth, kNoHead);
    left->count = kHalf;
    right->count = kWidth - from;
    right->shared = left->shared;
    if (left->leaf) {
      right->next = left->next;
      left->next = right;
    } else {
      std::copy(Children(left) + from, Children(left) + kWidth + 1, Children(right));
    }
    Narrow(right, middle, left->high);
    Narrow(left, left->low, middle);

    Node** children = Children(parent);
    std::copy_backward(children + index + 1, children + parent->count + 1, children + parent->count + 2);
    children[index + 1] = right;
    Insert({parent, index}, middle);
  }

  // Narrow gives a node closer bounds, and new heads if its keys then share more.
  static void Narrow(Node* node, const char* low, const char* high) {
    node->low = low;
    node->high = high;
    const size_t shared = low && high ? Key(low).user.difference_offset(Key(high).user) : 0;
    if (shared == node->shared) return;
    node->shared = shared;
    for (int i = 0; i < node->count; i++) node->heads[i] = Head(node, Key(node->entries[i]));
  }

  const std::function<char*(size_t)> allocate_;
  Node* root_ = nullptr;
};

}  // namespace eyewall
