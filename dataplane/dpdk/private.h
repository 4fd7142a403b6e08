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
};

extern struct ew_config ew_config;
extern struct ew_queue ew_queues[EW_MAX_QUEUES];
extern int ew_queue_count;

const char *ew_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

// pool.c. The arena pool's mbufs are the arena's buffers; it holds only those
// that were lent. The send pool's carry headers, or point into the arena.
extern struct rte_mempool *ew_arena_pool, *ew_send_pool;
const char *ew_make_pools(unsigned in_flight);
unsigned ew_pool_mark(void);
void ew_pool_rewind(unsigned mark);
struct rte_mbuf *ew_point_at(const struct ew_part *part);
void ew_return(uint32_t buffer);
void ew_collect(struct ew_tx *tx);

// memif.c
const char *ew_tend_memifs(void);
void ew_leave_memifs(void);
