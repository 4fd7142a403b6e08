/* Checks what eyewall.h promises. Usage: contract SECTION CLUSTER_FILE */
#include <eyewall.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#define T eyewall_text
#define TRUE(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))
#define OK(call) TRUE((call) == EYEWALL_OK)
#define FAILS(code, text, call) TRUE((call) == EYEWALL_##code && strstr(eyewall_error_message(), text))

static void fail(int line, const char *what) {
  fprintf(stderr, "line %d: %s\nthe last error: %s\n", line, what, eyewall_error_message());
  exit(1);
}

static eyewall_client client;
static const eyewall_bytes none;

static bool holds(eyewall_bytes key, eyewall_bytes want) {
  eyewall_buffer got;
  OK(eyewall_get(client, key, &got));
  bool same = got.size == want.size && memcmp(got.data, want.data, want.size) == 0 && got.data[got.size] == '\0';
  eyewall_buffer_free(&got);
  eyewall_buffer_free(&got);
  return same;
}

/* What visitors have seen, each part followed by a space. They stop at a part "stop". */
static char seen[256];

static bool see(eyewall_bytes part) {
  strncat(seen, part.data, part.size);
  strcat(seen, " ");
  return part.size != 4 || memcmp(part.data, "stop", 4) != 0;
}

static bool saw(const char *want) {
  bool same = strcmp(seen, want) == 0;
  if (!same) fprintf(stderr, "saw \"%s\"\n", seen);
  seen[0] = '\0';
  return same;
}

static bool see_pair(void *context, eyewall_bytes key, eyewall_bytes value) {
  TRUE(context == (void *)1 && holds(key, value)); /* a context need not be an address; a visitor may call in */
  return see(key) && see(value);
}

static bool see_record(void *next, uint64_t offset, eyewall_bytes record) {
  TRUE(offset == (*(uint64_t *)next)++);
  return see(record);
}

static bool see_stream(void *context, eyewall_bytes name, const eyewall_stream_info *info) {
  *(eyewall_stream_info *)context = *info;
  return see(name);
}

static void keys(void) {
  eyewall_bytes binary = {"\0\xff\0", 3}, big = {calloc(1, (4 << 20) + 1), 4 << 20};
  eyewall_buffer value = {seen, 1};
  FAILS(NOT_FOUND, "not found", eyewall_get(client, binary, &value));
  TRUE(value.data == NULL && value.size == 0);
  OK(eyewall_put(client, binary, big));
  TRUE(holds(binary, big));
  big.size++;
  FAILS(TOO_LARGE, "4 MiB", eyewall_put(client, binary, big));
  OK(eyewall_delete(client, binary));
  FAILS(NOT_FOUND, "", eyewall_get(client, binary, &value));

  OK(eyewall_put(client, T("k1"), none));
  OK(eyewall_put(client, T("k2"), T("stop")));
  OK(eyewall_put(client, T("k3"), T("3")));
  OK(eyewall_scan(client, T("k"), T("l"), see_pair, (void *)1));
  TRUE(saw("k1  k2 stop "));
  OK(eyewall_scan(client, T("k"), T("k2"), see_pair, (void *)1));
  TRUE(saw("k1  "));
}

static void streams(void) {
  eyewall_stream old, writer;
  eyewall_stream_info info;
  eyewall_bytes records[] = {T("a"), none, T("c")};
  uint64_t at = 9;
  OK(eyewall_stream_open(client, T("s1"), &old));
  OK(eyewall_stream_open(client, T("s1"), &writer));
  FAILS(NOT_FOUND, "no such stream", eyewall_stream_stat(old, &info));
  OK(eyewall_stream_append(old, EYEWALL_ANY_OFFSET, records, 3, &at));
  TRUE(at == 0);
  FAILS(WRONG_OFFSET, "next offset is 3", eyewall_stream_append(old, 2, records, 1, NULL));
  OK(eyewall_stream_fence(writer, &at));
  TRUE(at == 3);
  FAILS(FENCED, "another writer", eyewall_stream_append(old, EYEWALL_ANY_OFFSET, records, 1, NULL));
  OK(eyewall_stream_append(writer, 3, records, 1, &at));
  TRUE(at == 3);

  FAILS(INVALID, "oldest", eyewall_stream_trim(writer, EYEWALL_OLDEST));
  OK(eyewall_stream_trim(writer, 1));
  FAILS(TRIMMED, "first offset is 1", eyewall_stream_read(old, 0, see_record, &at));
  at = 1;
  OK(eyewall_stream_read(old, EYEWALL_OLDEST, see_record, &at));
  TRUE(saw(" c a "));
  FAILS(IDLE, "no record", eyewall_stream_follow(old, at, 50, see_record, &at));
  OK(eyewall_list_streams(client, T("s"), see_stream, &info));
  TRUE(saw("s1 ") && info.first == 1 && info.next == 4 && info.bytes == 2);

  FAILS(INVALID, "too long", eyewall_stream_retain(writer, 0, UINT64_MAX));
  OK(eyewall_stream_retain(writer, 1, 0));
  do OK(eyewall_stream_stat(old, &info));
  while (info.first == 1);
  OK(eyewall_stream_delete(writer));
  FAILS(NOT_FOUND, "", eyewall_stream_stat(old, &info));
}

static void batches(void) {
  eyewall_batch batch;
  eyewall_stream stream;
  eyewall_buffer value;
  eyewall_bytes record = T("stop");
  uint64_t next = 0;
  OK(eyewall_stream_open(client, T("outbox"), &stream));
  OK(eyewall_batch_open(&batch));
  OK(eyewall_batch_if_absent(batch, T("b1")));
  for (char key[] = "b1"; key[1] < '5'; key[1]++) OK(eyewall_batch_put(batch, T(key), T(key)));
  OK(eyewall_batch_delete(batch, T("b2")));
  OK(eyewall_batch_delete_range(batch, T("b3"), T("b4")));
  OK(eyewall_batch_append(batch, stream, 0, &record, 1));
  OK(eyewall_apply(client, batch));
  FAILS(CONDITION_FAILED, "operation 0", eyewall_apply(client, batch));
  OK(eyewall_batch_close(batch));
  OK(eyewall_scan(client, T("b"), T("c"), see_pair, (void *)1));
  OK(eyewall_stream_follow(stream, 0, 0, see_record, &next));
  TRUE(saw("b1 b1 b4 b4 stop "));

  /* A batch that lacks an operation is never applied. */
  OK(eyewall_batch_open(&batch));
  OK(eyewall_batch_put(batch, T("partial"), none));
  FAILS(INVALID, "malformed WriteBatch", eyewall_batch_add_rocksdb(batch, T("short")));
  FAILS(INVALID, "malformed WriteBatch", eyewall_apply(client, batch));
  FAILS(NOT_FOUND, "", eyewall_get(client, T("partial"), &value));
}

static void expiry(void) {
  const uint64_t hour = 3600000;
  uint64_t left;
  eyewall_batch batch;
  OK(eyewall_put_with_ttl(client, T("e1"), T("1"), hour));
  OK(eyewall_ttl(client, T("e1"), &left));
  TRUE(left > hour / 2 && left <= hour);
  OK(eyewall_persist(client, T("e1")));
  OK(eyewall_ttl(client, T("e1"), &left));
  TRUE(left == 0);
  FAILS(NOT_FOUND, "", eyewall_expire(client, T("e2"), hour));
  FAILS(INVALID, "above zero", eyewall_expire(client, T("e1"), 0));
  FAILS(TOO_LARGE, "100 years", eyewall_expire(client, T("e1"), UINT64_MAX));
  FAILS(INVALID, "ttl_ms is NULL", eyewall_ttl(client, T("e1"), NULL));

  OK(eyewall_batch_open(&batch));
  OK(eyewall_batch_put_with_ttl(batch, T("e2"), T("2"), 1));
  OK(eyewall_batch_persist(batch, T("e2")));
  OK(eyewall_batch_expire(batch, T("e1"), 1));
  OK(eyewall_apply(client, batch));
  OK(eyewall_batch_close(batch));
  while (eyewall_ttl(client, T("e1"), &left) == EYEWALL_OK) TRUE(left == 1);
  FAILS(NOT_FOUND, "", eyewall_persist(client, T("e1")));
  TRUE(holds(T("e2"), T("2")));
  OK(eyewall_delete(client, T("e2")));
}

static void arguments(void) {
  eyewall_client closed, confused;
  eyewall_stream stream;
  eyewall_batch batch;
  eyewall_replica replica;
  eyewall_bytes hollow = {NULL, 1}, huge = {"", SIZE_MAX};
  FAILS(INVALID, "cluster_file is NULL", eyewall_client_open(NULL, 0, &closed));
  FAILS(INVALID, "client is NULL", eyewall_client_open("x", 0, NULL));
  FAILS(FAILED, "absent.toml", eyewall_client_open("absent.toml", 0, &closed));
  FAILS(CLOSED, "client is not open", eyewall_put(closed, T("k"), none));
  FAILS(FAILED, "absent", eyewall_replica_open("absent", &replica));
  FAILS(CLOSED, "replica is not open", eyewall_replica_close(replica));
  FAILS(INVALID, "value is NULL", eyewall_put(client, T("k"), hollow));
  FAILS(TOO_LARGE, "key", eyewall_put(client, huge, none));
  FAILS(INVALID, "value is NULL", eyewall_get(client, T("k"), NULL));
  FAILS(INVALID, "visit is NULL", eyewall_scan(client, none, none, NULL, NULL));
  FAILS(INVALID, "batch is NULL", eyewall_batch_open(NULL));
  OK(eyewall_stream_open(client, T("args"), &stream));
  FAILS(INVALID, "records is NULL", eyewall_stream_append(stream, 0, NULL, 1, NULL));
  FAILS(INVALID, "a record is NULL", eyewall_stream_append(stream, 0, &hollow, 1, NULL));
  FAILS(TOO_LARGE, "records", eyewall_stream_append(stream, 0, &none, SIZE_MAX, NULL));
  confused.id = stream.id;
  FAILS(CLOSED, "client is not open", eyewall_client_close(confused));
  OK(eyewall_stream_close(stream));
  FAILS(CLOSED, "stream is not open", eyewall_stream_close(stream));
  OK(eyewall_batch_open(&batch));
  FAILS(CLOSED, "stream is not open", eyewall_batch_append(batch, stream, 0, &none, 1));
  eyewall_buffer_free(NULL);
}

enum { THREADS = 8, EACH = 50 };
static eyewall_stream shared;

static void *append_many(void *name) {
  eyewall_client other;
  TRUE(eyewall_client_open(name, 0, &other) == EYEWALL_FAILED);
  for (int i = 0; i < EACH; i++) OK(eyewall_stream_append(shared, EYEWALL_ANY_OFFSET, &none, 1, NULL));
  TRUE(strstr(eyewall_error_message(), name)); /* no other thread's failure replaced it */
  return NULL;
}

static bool count_all(void *next, uint64_t offset, eyewall_bytes record) {
  TRUE(offset == (*(uint64_t *)next)++ && record.size == 0);
  return offset + 1 < THREADS * EACH;
}

static void *follow_until_closed(void *unused) {
  uint64_t next = 0;
  FAILS(CLOSED, "closed", eyewall_stream_follow(shared, THREADS * EACH, 0, count_all, &next));
  return unused;
}

static void threads(void) {
  pthread_t writers[THREADS], follower;
  char names[THREADS][16];
  uint64_t next = 0;
  OK(eyewall_stream_open(client, T("threads"), &shared));
  TRUE(pthread_create(&follower, NULL, follow_until_closed, NULL) == 0);
  for (int i = 0; i < THREADS; i++) {
    sprintf(names[i], "absent-%c", '0' + i);
    TRUE(pthread_create(&writers[i], NULL, append_many, names[i]) == 0);
  }
  OK(eyewall_stream_follow(shared, 0, 0, count_all, &next));
  for (int i = 0; i < THREADS; i++) pthread_join(writers[i], NULL);
  OK(eyewall_client_close(client));
  pthread_join(follower, NULL);
}

static bool see_change(void *last, const eyewall_change *change) {
  char mark[] = {"?PDXR"[change->kind], change->snapshot ? 's' : '-', change->more ? '+' : '.', '\0'};
  TRUE(change->time_ns > 0 && strlen(change->token) < 100);
  strcpy(last, change->token);
  return see(T(mark)) && see(change->key) && see(change->kind == EYEWALL_CHANGE_DELETE_RANGE ? change->end : change->value);
}

static void feed_off(void) {
  char last[100];
  FAILS(INVALID, "set feed", eyewall_watch(client, none, NULL, 0, 0, see_change, last, NULL));
}

static void changes(void) {
  eyewall_buffer start, end;
  eyewall_batch batch;
  char last[100];
  OK(eyewall_put(client, T("w/a"), T("0")));
  OK(eyewall_watch(client, T("w/"), NULL, EYEWALL_WATCH_SNAPSHOT | EYEWALL_WATCH_UNTIL_NOW, 0, see_change, last, &start));
  TRUE(saw("Ps. w/a 0 "));
  OK(eyewall_batch_open(&batch));
  OK(eyewall_batch_put(batch, T("a"), T("elsewhere")));
  OK(eyewall_batch_delete(batch, T("w/a")));
  OK(eyewall_batch_put(batch, T("w/b"), T("stop")));
  OK(eyewall_apply(client, batch));
  OK(eyewall_batch_delete_range(batch, T("w/c"), none));
  OK(eyewall_apply(client, batch));
  OK(eyewall_batch_close(batch));

  OK(eyewall_watch(client, T("w/"), start.data, 0, 0, see_change, last, &end));
  TRUE(saw("D-+ w/a  P-. w/b stop ") && strcmp(last, end.data) == 0);
  OK(eyewall_watch(client, T("w/"), end.data, 0, 0, see_change, last, NULL));
  TRUE(saw("D-+ w/a  P-+ w/b stop "));
  eyewall_buffer_free(&end);
  OK(eyewall_watch(client, T("w/"), last, EYEWALL_WATCH_UNTIL_NOW, 0, see_change, last, &end));
  TRUE(saw("R-. w/c w0 "));
  OK(eyewall_watch(client, T("w/"), end.data, 0, 20, see_change, last, NULL));
  TRUE(saw(""));

  eyewall_buffer_free(&end);
  FAILS(INVALID, "not a token", eyewall_watch(client, none, "nonsense", 0, 0, see_change, last, &end));
  FAILS(INVALID, "empty", eyewall_watch(client, none, "", 0, 0, see_change, last, NULL));
  FAILS(INVALID, "not both", eyewall_watch(client, none, start.data, EYEWALL_WATCH_SNAPSHOT, 0, see_change, last, NULL));
  FAILS(INVALID, "flags", eyewall_watch(client, none, NULL, 8, 0, see_change, last, NULL));
  FAILS(INVALID, "visit", eyewall_watch(client, none, NULL, 0, 0, NULL, last, NULL));
  TRUE(end.data == NULL);
  eyewall_buffer_free(&start);
}

static void unavailable(void) {
  eyewall_buffer value;
  FAILS(UNAVAILABLE, "unavailable", eyewall_get(client, T("k"), &value));
  /* This write never met a replica, so it is known to have had no effect. */
  FAILS(UNAVAILABLE, "unavailable", eyewall_put(client, T("k"), none));
}

int main(int argc, char **argv) {
  static const struct {
    const char *name;
    void (*run)(void);
  } sections[] = {{"keys", keys},           {"streams", streams}, {"batches", batches},
                  {"arguments", arguments}, {"threads", threads}, {"unavailable", unavailable},
                  {"expiry", expiry},
                  {"feed-off", feed_off},   {"changes", changes}};
  for (size_t i = 0; argc == 3 && i < sizeof sections / sizeof *sections; i++) {
    if (strcmp(argv[1], sections[i].name) != 0) continue;
    OK(eyewall_client_open(argv[2], sections[i].run == unavailable ? 100 : 60000, &client));
    sections[i].run();
    puts("passed");
    return 0;
  }
  return 2;
}
