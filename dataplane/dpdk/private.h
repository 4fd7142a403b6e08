// What the C files share among themselves.
#pragma once

#include <pthread.h>

#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include "binding.h"

enum { EW_TX_BATCH = 32 }; // frames per call of a driver

// A queue is a device's receive and transmit queue of one number. Locks here
// are mutexes, not spinlocks, because lanes may share cores.
struct ew_queue {
	pthread_mutex_t lock;
	bool up;
	uint16_t device, port, id, segments;
	int references; // to arena buffers, from frames that a NIC has not freed yet
};

extern struct ew_config ew_config;
extern struct ew_queue ew_queues[EW_MAX_QUEUES];
extern int ew_queue_count;
extern int ew_most_references; // per queue

const char *ew_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

// device.c
const char *ew_configure(struct ew_device *d);
const char *ew_start_device(struct ew_device *d);
void ew_set_queues(const struct ew_device *d, bool up);

// dma.c. ew_arena_iova is the arena's address as a NIC sees it.
extern rte_iova_t ew_arena_iova;
const char *ew_place_arena(void);
const char *ew_map_arena(struct ew_device *d);
void ew_unmap_arena(struct ew_device *d);

// nic.c. ew_pin steers each UDP port to its lane's queue, or none.
const char *ew_pin(uint16_t port);
const char *ew_watch_resets(struct ew_device *d);

// pool.c. The arena pool's mbufs are the arena's buffers; it holds only those
// that were lent. The send pool's carry headers, or point into the arena.
extern struct rte_mempool *ew_arena_pool, *ew_send_pool;
const char *ew_make_pools(unsigned in_flight);
unsigned ew_pool_mark(void);
void ew_pool_rewind(unsigned mark);
struct rte_mbuf *ew_point_at(const struct ew_part *part, int *references);
void ew_return(uint32_t buffer);
void ew_collect(struct ew_tx *tx);

// memif.c
const char *ew_tend_memifs(void);
void ew_leave_memifs(void);
