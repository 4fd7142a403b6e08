//go:build dpdk

// net_memif has two gaps. Its client connects once and never again. And when a
// peer dies, the EAL's interrupt thread unmaps the rings under whoever is polling
// them, which kills the survivor.
//
// So we keep that thread in a callback of our own, on a descriptor that is always
// readable. Once a tick the callback locks the memif queues and returns; the thread
// serves what else is due, comes back, and the callback unlocks them.

#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <rte_interrupts.h>
#include <rte_log.h>

#include "private.h"

enum {
	TICK_US = 8000,
	// A refused client is not told so. It gives up after this many ticks, doubling.
	LEAST_PATIENCE = 40,
	MOST_PATIENCE = 640,
};

static struct memif {
	struct ew_device *device;
	struct ew_queue *queue;
	bool server, started;
	int waited, patience;
} memifs[EW_MAX_DEVICES];

static int count;
static bool left;    // ew_leave_memifs was called
static bool settled; // each client has connected, or found no server

static bool connected(const struct memif *m) {
	struct rte_eth_link link;
	return rte_eth_link_get_nowait(m->queue->port, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

// redial runs unlocked, because connecting can block. The queue is not up, so no lane uses it.
static void redial(struct memif *m) {
	if (!m->started) {
		m->started = rte_eth_dev_start(m->queue->port) == 0;
		m->waited = 0;
	} else if (++m->waited > m->patience) {
		(void)rte_eth_dev_stop(m->queue->port);
		m->started = false;
		m->patience = RTE_MIN(RTE_MAX(2 * m->patience, (int)LEAST_PATIENCE), (int)MOST_PATIENCE);
	}
}

static void tick(void *arg) {
	(void)arg;
	static bool locked;
	for (struct memif *m = memifs; m < memifs + count; m++) {
		if (!locked)
			pthread_mutex_lock(&m->queue->lock);
		if (connected(m) != m->queue->up) {
			m->queue->up = !m->queue->up;
			m->patience = 0; // after a disconnect there is nothing to wait for
			__atomic_add_fetch(&m->device->link, 1, __ATOMIC_RELEASE);
		}
		pthread_mutex_unlock(&m->queue->lock);
	}
	while (__atomic_load_n(&left, __ATOMIC_ACQUIRE))
		pause();

	bool connecting = false;
	for (struct memif *m = memifs; m < memifs + count; m++) {
		if (!m->server && !m->queue->up) {
			redial(m);
			connecting |= m->started;
		}
	}
	__atomic_store_n(&settled, !connecting, __ATOMIC_RELEASE);
	usleep(TICK_US);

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
		memifs[count++] = (struct memif){.device = d, .queue = q, .server = server, .patience = LEAST_PATIENCE};
		if (server && rte_eth_dev_start(q->port) != 0)
			return ew_fail("memif device %u does not start", q->port);
	}
	if (count == 0)
		return NULL;
	if (ew_config.quiet) // or it reports every attempt to reach a peer that is down
		rte_log_set_level_pattern("pmd.net.memif", RTE_LOG_CRIT);

	struct rte_intr_handle *handle = rte_intr_instance_alloc(RTE_INTR_INSTANCE_F_PRIVATE);
	int always = eventfd(1, EFD_CLOEXEC);
	if (handle == NULL || always < 0 || rte_intr_fd_set(handle, always) != 0 ||
	    rte_intr_type_set(handle, RTE_INTR_HANDLE_EXT) != 0 || rte_intr_callback_register(handle, tick, NULL) != 0)
		return ew_fail("cannot watch the memif links");
	// A first datagram should not be lost to a handshake that is about to finish.
	for (int i = 0; i < 2 * LEAST_PATIENCE && !__atomic_load_n(&settled, __ATOMIC_ACQUIRE); i++)
		usleep(TICK_US);
	return NULL;
}

// The devices hold no arena buffers, and stay open until the process ends:
// closing one leaves its listener pointing at freed memory.
void ew_leave_memifs(void) { __atomic_store_n(&left, true, __ATOMIC_RELEASE); }
