/* Runs a replica inside this process, and counts its runs there. Usage: embedded REPLICA_FOLDER */
#include <eyewall.h>
#include <stdio.h>
#include <stdlib.h>

static void check(eyewall_code code) {
  if (code != EYEWALL_OK) {
    fprintf(stderr, "%s\n", eyewall_error_message());
    exit(1);
  }
}

int main(int argc, char **argv) {
  eyewall_replica replica;
  eyewall_client client;
  check(eyewall_replica_open(argc > 1 ? argv[1] : "1", &replica));
  check(eyewall_replica_client(replica, 60000, &client));

  eyewall_buffer value;
  eyewall_code code = eyewall_get(client, eyewall_text("runs"), &value);
  if (code != EYEWALL_NOT_FOUND) check(code);
  char runs[16];
  snprintf(runs, sizeof runs, "%d", value.data ? atoi(value.data) + 1 : 1);
  eyewall_buffer_free(&value);
  check(eyewall_put(client, eyewall_text("runs"), eyewall_text(runs)));
  printf("run %s\n", runs);

  check(eyewall_replica_check(replica));
  check(eyewall_client_close(client));
  check(eyewall_replica_close(replica));
  return 0;
}
