#ifndef EYEWALL_GLUE_H
#define EYEWALL_GLUE_H

#include "eyewall.h"

/* cgo drops const. With these, the compiler can check each export against eyewall.h. */
typedef const char const_char;
typedef const eyewall_bytes const_bytes;

void glue_set_message(const char *text, size_t size);
bool glue_fill_buffer(eyewall_buffer *buffer, const void *data, size_t size);

/* Go cannot call a function pointer. A context travels as an integer, since it need not be an address. */
bool glue_visit_pair(eyewall_pair_visitor visit, uintptr_t context, const void *key, size_t key_size,
                     const void *value, size_t value_size);
bool glue_visit_record(eyewall_record_visitor visit, uintptr_t context, uint64_t offset, const void *data, size_t size);
bool glue_visit_stream(eyewall_stream_visitor visit, uintptr_t context, const void *name, size_t size,
                       eyewall_stream_info info);
bool glue_visit_change(eyewall_change_visitor visit, uintptr_t context, eyewall_change change, const void *key,
                       size_t key_size, const void *value, size_t value_size, const void *end, size_t end_size,
                       const void *token);

#endif
