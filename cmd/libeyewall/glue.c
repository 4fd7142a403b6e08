#include "glue.h"

#include <stdlib.h>

#include "_cgo_export.h"

/* Go runs an exported function on the thread that called it. */
static _Thread_local char message[1024];

void glue_set_message(const char *text, size_t size) {
  if (size >= sizeof message) size = sizeof message - 1;
  memcpy(message, text, size);
  message[size] = '\0';
}

const char *eyewall_error_message(void) { return message; }

bool glue_fill_buffer(eyewall_buffer *buffer, const void *data, size_t size) {
  char *copy = malloc(size + 1);
  if (!copy) return false;
  if (size) memcpy(copy, data, size);
  copy[size] = '\0';
  *buffer = (eyewall_buffer){copy, size};
  return true;
}

void eyewall_buffer_free(eyewall_buffer *buffer) {
  if (!buffer) return;
  free(buffer->data);
  *buffer = (eyewall_buffer){0};
}

/* A visitor never gets NULL, which memcpy and its kin may not be given. */
static eyewall_bytes lend(const void *data, size_t size) { return (eyewall_bytes){size ? data : "", size}; }

bool glue_visit_pair(eyewall_pair_visitor visit, uintptr_t context, const void *key, size_t key_size,
                     const void *value, size_t value_size) {
  return visit((void *)context, lend(key, key_size), lend(value, value_size));
}

bool glue_visit_record(eyewall_record_visitor visit, uintptr_t context, uint64_t offset, const void *data,
                       size_t size) {
  return visit((void *)context, offset, lend(data, size));
}

bool glue_visit_stream(eyewall_stream_visitor visit, uintptr_t context, const void *name, size_t size,
                       eyewall_stream_info info) {
  return visit((void *)context, lend(name, size), &info);
}

bool glue_visit_change(eyewall_change_visitor visit, uintptr_t context, eyewall_change change, const void *key,
                       size_t key_size, const void *value, size_t value_size, const void *end, size_t end_size,
                       const void *token) {
  change.key = lend(key, key_size);
  change.value = lend(value, value_size);
  change.end = lend(end, end_size);
  change.token = token;
  return visit((void *)context, &change);
}

eyewall_code eyewall_watch(eyewall_client client, eyewall_bytes prefix, const char *from, uint32_t flags,
                           uint32_t idle_ms, eyewall_change_visitor visit, void *context, eyewall_buffer *resume) {
  return glue_watch(client, prefix, from, flags, idle_ms, visit, (uintptr_t)context, resume);
}

eyewall_code eyewall_scan(eyewall_client client, eyewall_bytes from, eyewall_bytes to, eyewall_pair_visitor visit,
                          void *context) {
  return glue_scan(client, from, to, visit, (uintptr_t)context);
}

eyewall_code eyewall_stream_read(eyewall_stream stream, uint64_t from, eyewall_record_visitor visit, void *context) {
  return glue_stream_read(stream, from, visit, (uintptr_t)context);
}

eyewall_code eyewall_stream_follow(eyewall_stream stream, uint64_t from, uint32_t idle_ms, eyewall_record_visitor visit,
                                   void *context) {
  return glue_stream_follow(stream, from, idle_ms, visit, (uintptr_t)context);
}

eyewall_code eyewall_list_streams(eyewall_client client, eyewall_bytes prefix, eyewall_stream_visitor visit,
                                  void *context) {
  return glue_list_streams(client, prefix, visit, (uintptr_t)context);
}
