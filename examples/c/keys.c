/* Writes and reads keys. Usage: keys CLUSTER_FILE */
#include <eyewall.h>
#include <stdio.h>
#include <stdlib.h>

static void check(eyewall_code code) {
  if (code != EYEWALL_OK) {
    fprintf(stderr, "%s\n", eyewall_error_message());
    exit(1);
  }
}

static bool print_pair(void *context, eyewall_bytes key, eyewall_bytes value) {
  fprintf(context, "%.*s = %.*s\n", (int)key.size, (const char *)key.data, (int)value.size, (const char *)value.data);
  return true;
}

int main(int argc, char **argv) {
  eyewall_client client;
  check(eyewall_client_open(argc > 1 ? argv[1] : "cluster.toml", 60000, &client));
  check(eyewall_put(client, eyewall_text("account/ada"), eyewall_text("100")));

  /* Move 30 from one account to the other, unless the first has changed meanwhile. */
  eyewall_batch batch;
  check(eyewall_batch_open(&batch));
  eyewall_batch_if_equal(batch, eyewall_text("account/ada"), eyewall_text("100"));
  eyewall_batch_put(batch, eyewall_text("account/ada"), eyewall_text("70"));
  eyewall_batch_put(batch, eyewall_text("account/bob"), eyewall_text("30"));
  check(eyewall_apply(client, batch));
  if (eyewall_apply(client, batch) == EYEWALL_CONDITION_FAILED) puts("a second transfer is refused");
  check(eyewall_batch_close(batch));

  check(eyewall_scan(client, eyewall_text("account/"), eyewall_text("account0"), print_pair, stdout));
  check(eyewall_client_close(client));
  return 0;
}
