/* Takes a stream over, appends to it and reads it back. Usage: streams CLUSTER_FILE */
#include <eyewall.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

static void check(eyewall_code code) {
  if (code != EYEWALL_OK) {
    fprintf(stderr, "%s\n", eyewall_error_message());
    exit(1);
  }
}

static bool print_record(void *context, uint64_t offset, eyewall_bytes record) {
  fprintf(context, "%" PRIu64 ": %.*s\n", offset, (int)record.size, (const char *)record.data);
  return true;
}

int main(int argc, char **argv) {
  eyewall_client client;
  eyewall_stream orders;
  uint64_t next;
  check(eyewall_client_open(argc > 1 ? argv[1] : "cluster.toml", 60000, &client));
  check(eyewall_stream_open(client, eyewall_text("orders"), &orders));
  check(eyewall_stream_fence(orders, &next));

  eyewall_bytes records[] = {eyewall_text("placed"), eyewall_text("paid")};
  check(eyewall_stream_append(orders, next, records, 2, NULL));
  check(eyewall_stream_read(orders, next, print_record, stdout));

  check(eyewall_stream_close(orders));
  check(eyewall_client_close(client));
  return 0;
}
