// The floor is a replicated write with all the work taken out: four processes that
// block on UDP sockets. The leader sends to both followers, stores the write itself,
// and answers at the first acknowledgement. It is in C so that no runtime adds to it.
//
//     floor PORT WARMUP_MS DURATION_MS [FOLDER]
//
// With a folder, storing is a direct, synced write of one block over an older one.
// It prints the fields of "eyewall bench --json" that it has.
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum role { CLIENT, LEADER, FOLLOWER_A, FOLLOWER_B, ROLES };
enum { BLOCK = 4096, FILE_BYTES = 16 << 20, MAX_SAMPLES = 1 << 24 };

// A message is about as long as a small write with its headers.
struct message {
	uint64_t serial;
	uint32_t sender;
	char padding[84];
};

static struct sockaddr_in addresses[ROLES];
static int sockets[ROLES];
static int files[ROLES]; // 0 without a folder
static _Alignas(BLOCK) char blocks[256 * BLOCK];

static void send_to(enum role from, enum role to, uint64_t serial) {
	struct message m = {.serial = serial, .sender = from};
	if (sendto(sockets[from], &m, sizeof m, 0, (struct sockaddr *)&addresses[to], sizeof addresses[to]) < 0)
		err(1, "sending");
}

static struct message receive(enum role self) {
	struct message m;
	if (recv(sockets[self], &m, sizeof m, 0) != sizeof m)
		err(1, "receiving");
	return m;
}

// The file is written in full first, so that a later sync has no metadata to commit.
static int create_log(const char *folder) {
	int file = open(folder, O_TMPFILE | O_WRONLY | O_DIRECT | O_DSYNC, 0600);
	if (file < 0)
		err(1, "creating a file in %s", folder);
	for (size_t size = 0; size < FILE_BYTES; size += sizeof blocks)
		if (write(file, blocks, sizeof blocks) != sizeof blocks)
			err(1, "filling a file in %s", folder);
	return file;
}

static void store(enum role self, uint64_t serial) {
	if (files[self] && pwrite(files[self], blocks, BLOCK, serial * BLOCK % FILE_BYTES) != BLOCK)
		err(1, "storing");
}

static _Noreturn void lead(void) {
	for (uint64_t committed = 0;;) {
		struct message m = receive(LEADER);
		if (m.sender == CLIENT) {
			send_to(LEADER, FOLLOWER_A, m.serial);
			send_to(LEADER, FOLLOWER_B, m.serial);
			store(LEADER, m.serial);
		} else if (m.serial > committed) {
			committed = m.serial;
			send_to(LEADER, CLIENT, committed);
		}
	}
}

static _Noreturn void follow(enum role self) {
	for (;;) {
		uint64_t serial = receive(self).serial;
		store(self, serial);
		send_to(self, LEADER, serial);
	}
}

static double microseconds(void) {
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

static double cpu_seconds(int who) {
	struct rusage used;
	getrusage(who, &used);
	return used.ru_utime.tv_sec + used.ru_stime.tv_sec + (used.ru_utime.tv_usec + used.ru_stime.tv_usec) / 1e6;
}

static int ascending(const void *a, const void *b) {
	float x = *(const float *)a, y = *(const float *)b;
	return x < y ? -1 : x > y;
}

static pid_t start_replica(enum role self) {
	pid_t parent = getpid(), child = fork();
	if (child < 0)
		err(1, "forking");
	if (child > 0)
		return child;
	if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent)
		_exit(1);
	if (self == LEADER)
		lead();
	follow(self);
}

int main(int argc, char **argv) {
	if (argc != 4 && argc != 5)
		errx(2, "usage: floor PORT WARMUP_MS DURATION_MS [FOLDER]");
	memset(blocks, 0xa5, sizeof blocks);
	for (enum role r = CLIENT; r < ROLES; r++) {
		addresses[r] = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]) + r), .sin_addr = {htonl(INADDR_LOOPBACK)}};
		sockets[r] = socket(AF_INET, SOCK_DGRAM, 0);
		if (bind(sockets[r], (struct sockaddr *)&addresses[r], sizeof addresses[r]) < 0)
			err(1, "binding port %d", ntohs(addresses[r].sin_port));
		if (r != CLIENT && argc == 5)
			files[r] = create_log(argv[4]);
	}
	pid_t replicas[ROLES];
	for (enum role r = LEADER; r < ROLES; r++)
		replicas[r] = start_replica(r);

	static float samples[MAX_SAMPLES];
	size_t count = 0;
	uint64_t serial = 0;
	double now = microseconds(), from = now + atof(argv[2]) * 1e3, to = from + atof(argv[3]) * 1e3;
	while (count == 0 || (now < to && count < MAX_SAMPLES)) {
		double sent = now;
		send_to(CLIENT, LEADER, ++serial);
		receive(CLIENT);
		if ((now = microseconds()) > from)
			samples[count++] = now - sent;
	}
	for (enum role r = LEADER; r < ROLES; r++) {
		kill(replicas[r], SIGKILL);
		waitpid(replicas[r], NULL, 0);
	}

	double cpu = cpu_seconds(RUSAGE_SELF) + cpu_seconds(RUSAGE_CHILDREN);
	qsort(samples, count, sizeof *samples, ascending);
	printf("{\"ops_per_sec\": %f, \"all_ops\": %ju, \"cpu_seconds\": %f, \"p50_us\": %.1f, \"p99_us\": %.1f, \"p999_us\": %.1f}\n",
	       count * 1e6 / (now - from), (uintmax_t)serial, cpu, samples[count / 2], samples[count * 99 / 100], samples[count * 999 / 1000]);
	return 0;
}
