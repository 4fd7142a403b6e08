//go:build dpdk

// net_memif has two gaps. Its client connects once and never again. And when a
// peer dies, the EAL's interrupt thread unmaps the rings under whoever is polling
// them, which kills the survivor.
//
// So we keep that thread in a callback of our own, on a descriptor that is always
// readable. When the thread has other work, the callback locks the memif queues and
// returns; the thread does the work, comes back, and the callback unlocks them.

#include <poll.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <rte_cycles.h>
#include <rte_interrupts.h>
#include <rte_log.h>

#include "private.h"

enum {
	REDIAL_MS = 20,
	// A refused client is not told so. It gives up after a time that doubles.
	LEAST_PATIENCE_MS = 300,
	MOST_PATIENCE_MS = 5000,
	// How many descriptors are searched for the interrupt thread's epoll.
	MOST_FILES = 1 << 16,
};

static struct memif {
	struct ew_device *device;
	struct ew_queue *queue;
	bool server, started;
	int patience;
	uint64_t due; // of the next start or stop
} memifs[EW_MAX_DEVICES];

int ew_link_events = -1;

static int count, always;
static bool left;    // ew_leave_memifs was called
static bool settled; // each client has connected, or found no server

static uint64_t now_ms(void) { return rte_get_timer_cycles() / (rte_get_timer_hz() / 1000); }

static bool connected(const struct memif *m) {
	struct rte_eth_link link;
	return rte_eth_link_get_nowait(m->queue->port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

static void redial(struct memif *m) {
	if (m->started) {
		(void)rte_eth_dev_stop(m->queue->port);
		m->started = false;
		m->patience = RTE_MIN(2 * m->patience, (int)MOST_PATIENCE_MS);
	} else {
		m->started = rte_eth_dev_start(m->queue->port) == 0;
	}
	m->due = now_ms() + (m->started ? m->patience : REDIAL_MS);
}

// redial_all reports whether any client is down. It runs unlocked, because
// connecting can block; no lane uses a queue that is not up.
static bool redial_all(void) {
	bool down = false, connecting = false;
	for (struct memif *m = memifs; m < memifs + count; m++) {
		if (m->server || m->queue->up)
			continue;
		if (now_ms() >= m->due)
			redial(m);
		down = true;
		connecting |= m->started;
	}
	__atomic_store_n(&settled, !connecting, __ATOMIC_RELEASE);
	return down;
}

// own_epoll finds the epoll that the calling interrupt thread serves: the only one
// that watches our descriptor. The EAL replaces it whenever its set changes.
static int own_epoll(void) {
	struct epoll_event same = {.events = EPOLLIN, .data.fd = always};
	for (int fd = 0; fd < MOST_FILES; fd++)
		if (epoll_ctl(fd, EPOLL_CTL_MOD, always, &same) == 0)
			return fd;
	return -1;
}

// await_work returns when the thread has work; or, if it cannot tell, after a moment.
static void await_work(void) {
	struct pollfd work = {.fd = own_epoll(), .events = POLLIN};
	eventfd_t value;
	eventfd_read(always, &value);
	for (bool ready = false; !ready;) {
		ready = poll(&work, 1, redial_all() || work.fd < 0 ? REDIAL_MS : -1) > 0 || work.fd < 0;
		while (__atomic_load_n(&left, __ATOMIC_ACQUIRE))
			pause();
	}
	eventfd_write(always, 1);
}

static void gate(void *arg) {
	(void)arg;
	static bool locked;
	for (struct memif *m = memifs; m < memifs + count; m++) {
		if (!locked)
			pthread_mutex_lock(&m->queue->lock);
		if (connected(m) != m->queue->up) {
			m->queue->up = !m->queue->up;
			m->patience = LEAST_PATIENCE_MS;
			m->due = 0;
			__atomic_add_fetch(&m->device->link, 1, __ATOMIC_RELEASE);
			eventfd_write(ew_link_events, 1);
		}
		pthread_mutex_unlock(&m->queue->lock);
	}
	await_work();
	for (struct memif *m = memifs; m < memifs + count; m++)
		pthread_mutex_lock(&m->queue->lock);
	locked = true;
}

const char *ew_tend_memifs(void) {
	for (struct ew_device *d = ew_devices; d < ew_devices + ew_device_count; d++) {
		if (d->kind != EW_MEMIF)
			continue;
		struct ew_queue *q = &ew_queues[d->first_queue];
		bool server = strstr(d->args, "role=server") != NULL || strstr(d->args, "role=master") != NULL;
		memifs[count++] = (struct memif){.device = d, .queue = q, .server = server, .patience = LEAST_PATIENCE_MS};
		if (server && rte_eth_dev_start(q->port) != 0)
			return ew_fail("memif device %u does not start", q->port);
	}
	if (count == 0)
		return NULL;
	if (ew_config.quiet) // or it reports every attempt to reach a peer that is down
		rte_log_set_level_pattern("pmd.net.memif", RTE_LOG_CRIT);

	struct rte_intr_handle *handle = rte_intr_instance_alloc(RTE_INTR_INSTANCE_F_PRIVATE);
	always = eventfd(1, EFD_CLOEXEC);
	ew_link_events = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (handle == NULL || always < 0 || ew_link_events < 0 || rte_intr_fd_set(handle, always) != 0 ||
	    rte_intr_type_set(handle, RTE_INTR_HANDLE_EXT) != 0 || rte_intr_callback_register(handle, gate, NULL) != 0)
		return ew_fail("cannot watch the memif links");
	// A first datagram should not be lost to a handshake that is about to finish.
	for (int i = 0; i < 2 * LEAST_PATIENCE_MS && !__atomic_load_n(&settled, __ATOMIC_ACQUIRE); i++)
		usleep(1000);
	return NULL;
}

// The devices hold no arena buffers, and stay open until the process ends:
// closing one leaves its listener pointing at freed memory.
void ew_leave_memifs(void) { __atomic_store_n(&left, true, __ATOMIC_RELEASE); }
