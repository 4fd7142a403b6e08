//go:build dpdk

#include <stdlib.h>
#include <string.h>

#include <rte_errno.h>

#include "private.h"

struct rte_mempool *ew_arena_pool, *ew_send_pool;

// Both pools are stacks, so that a light load stays in the cache. DPDK's
// per-core caches would not help: a goroutine has no fixed core.
struct stack {
	pthread_mutex_t lock;
	unsigned count;
	void *items[];
};

static int stack_alloc(struct rte_mempool *pool) {
	struct stack *s = calloc(1, sizeof *s + pool->size * sizeof(void *));
	if (s == NULL)
		return -ENOMEM;
	pool->pool_data = s;
	return -pthread_mutex_init(&s->lock, NULL);
}

static void stack_free(struct rte_mempool *pool) { free(pool->pool_data); }

static int stack_push(struct rte_mempool *pool, void *const *items, unsigned n) {
	struct stack *s = pool->pool_data;
	pthread_mutex_lock(&s->lock);
	for (unsigned i = 0; i < n; i++)
		s->items[s->count++] = items[i];
	pthread_mutex_unlock(&s->lock);
	return 0;
}

static int stack_pop(struct rte_mempool *pool, void **items, unsigned n) {
	struct stack *s = pool->pool_data;
	pthread_mutex_lock(&s->lock);
	bool enough = s->count >= n;
	for (unsigned i = 0; enough && i < n; i++)
		items[i] = s->items[--s->count];
	pthread_mutex_unlock(&s->lock);
	return enough ? 0 : -ENOBUFS;
}

static unsigned stack_count(const struct rte_mempool *pool) { return ((const struct stack *)pool->pool_data)->count; }

// lay_over_arena makes one object of each buffer, and leaves the pool empty.
//
//	0 mempool header | 64 rte_mbuf | 192 DPDK's headroom | 320 frame (576 on AF_XDP)
static int lay_over_arena(struct rte_mempool *pool, unsigned count, void *start, rte_iova_t iova, size_t size,
			  rte_mempool_populate_obj_cb_t *add, void *arg) {
	(void)size;
	for (unsigned i = 0; i < count; i++) {
		size_t offset = (size_t)i * ew_config.stride + pool->header_size;
		add(pool, arg, (char *)start + offset, iova + offset);
	}
	return (int)count;
}

static struct rte_mempool *make_pool(const char *name, unsigned count, unsigned private, unsigned room,
				     rte_mempool_populate_t populate) {
	struct rte_mempool_ops ops = {
		.alloc = stack_alloc, .free = stack_free, .enqueue = stack_push,
		.dequeue = stack_pop, .get_count = stack_count, .populate = populate,
	};
	snprintf(ops.name, sizeof ops.name, "%s", name);
	struct rte_pktmbuf_pool_private sizes = {.mbuf_data_room_size = room, .mbuf_priv_size = private};
	if (rte_mempool_register_ops(&ops) < 0)
		return NULL;
	struct rte_mempool *pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + private + room, 0,
							    sizeof sizes, SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_SPREAD);
	if (pool == NULL || rte_mempool_set_ops_byname(pool, name, NULL) < 0)
		return NULL;
	rte_pktmbuf_pool_init(pool, &sizes);
	return pool;
}

// What an mbuf that points into the arena keeps in its private area.
struct reference {
	struct rte_mbuf_ext_shared_info info;
	int *count;
	uint32_t buffer;
};

// References on their way back to Go.
static struct {
	pthread_mutex_t lock;
	int count, room;
	uint32_t *buffers;
} returned = {.lock = PTHREAD_MUTEX_INITIALIZER};

const char *ew_make_pools(unsigned in_flight) {
	unsigned before = RTE_ALIGN_CEIL(sizeof(struct rte_mempool_objhdr), RTE_MEMPOOL_ALIGN) + sizeof(struct rte_mbuf);
	if (before + RTE_PKTMBUF_HEADROOM < ew_config.headroom || before > ew_config.headroom)
		return ew_fail("this build of DPDK has mbufs that do not match the arena's headroom");
	ew_arena_pool = make_pool("eyewall_arena", ew_config.buffers, 0, ew_config.stride - before, lay_over_arena);
	size_t size = (size_t)ew_config.buffers * ew_config.stride;
	if (ew_arena_pool == NULL ||
	    rte_mempool_populate_iova(ew_arena_pool, (char *)ew_config.arena, ew_arena_iova, size, NULL, NULL) <= 0)
		return ew_fail("cannot lay a mempool over the arena: %s", rte_strerror(rte_errno));
	rte_mempool_obj_iter(ew_arena_pool, rte_pktmbuf_init, NULL);

	unsigned senders = ew_config.lanes + 1; // one more sends ARP
	unsigned count = in_flight + senders * EW_TX_BATCH * EW_MAX_SEGMENTS;
	unsigned private = RTE_ALIGN_CEIL(sizeof(struct reference), RTE_MBUF_PRIV_ALIGN);
	ew_send_pool = make_pool("eyewall_send", count, private, RTE_PKTMBUF_HEADROOM + RTE_ETHER_HDR_LEN + ew_config.mtu, NULL);
	if (ew_send_pool == NULL || rte_mempool_populate_default(ew_send_pool) < 0)
		return ew_fail("no memory for %u send buffers; give the EAL more with -m", count);
	rte_mempool_obj_iter(ew_send_pool, rte_pktmbuf_init, NULL);

	// Every call empties the list, so it holds at most what was in flight and what the calls under way brought.
	returned.room = count + senders * EW_MAX_PARTS;
	returned.buffers = calloc(returned.room, sizeof(uint32_t));
	return returned.buffers == NULL ? ew_fail("out of memory") : NULL;
}

void ew_lend(const uint32_t *buffers, int count) {
	struct stack *s = ew_arena_pool->pool_data;
	pthread_mutex_lock(&s->lock);
	for (int i = count - 1; i >= 0; i--) { // the first is the warmest
		char *buffer = (char *)ew_config.arena + (size_t)(buffers[i] - 1) * ew_config.stride;
		char *mbuf = buffer + ew_arena_pool->header_size;
		s->items[s->count++] = mbuf;
		// A buffer comes back cold from the ring. The driver would wait for each of these in turn.
		for (int line = 0; line < 2; line++)
			__builtin_prefetch(mbuf + line * RTE_CACHE_LINE_SIZE, 1);
		for (int line = 0; line < 3; line++)
			__builtin_prefetch(buffer + ew_config.headroom + line * RTE_CACHE_LINE_SIZE, 1);
	}
	pthread_mutex_unlock(&s->lock);
}

unsigned ew_pool_mark(void) { return stack_count(ew_arena_pool); }

// ew_pool_rewind takes back what was popped since the mark. It is for set-up only.
void ew_pool_rewind(unsigned mark) { ((struct stack *)ew_arena_pool->pool_data)->count = mark; }

int ew_references(void) { return returned.room; }

void ew_return(uint32_t buffer) {
	pthread_mutex_lock(&returned.lock);
	returned.buffers[returned.count++] = buffer;
	pthread_mutex_unlock(&returned.lock);
}

void ew_collect(struct ew_tx *tx) {
	pthread_mutex_lock(&returned.lock);
	memcpy(tx->returned, returned.buffers, returned.count * sizeof(uint32_t));
	tx->returning = returned.count;
	returned.count = 0;
	pthread_mutex_unlock(&returned.lock);
}

static void on_sent(void *data, void *reference) {
	const struct reference *r = reference;
	if (r->count != NULL)
		__atomic_sub_fetch(r->count, 1, __ATOMIC_RELAXED);
	ew_return(r->buffer);
}

// ew_point_at returns an mbuf whose data is the part itself. Freeing it returns the
// reference, which until then is counted in references, unless that is NULL.
struct rte_mbuf *ew_point_at(const struct ew_part *part, int *references) {
	struct rte_mbuf *m = rte_pktmbuf_alloc(ew_send_pool);
	if (m == NULL)
		return NULL;
	struct reference *r = rte_mbuf_to_priv(m);
	*r = (struct reference){.info = {.free_cb = on_sent, .fcb_opaque = r, .refcnt = 1}, .count = references, .buffer = part->buffer};
	if (references != NULL)
		__atomic_add_fetch(references, 1, __ATOMIC_RELAXED);
	rte_pktmbuf_attach_extbuf(m, (void *)part->data, ew_arena_iova + (part->data - ew_config.arena), part->size, &r->info);
	m->data_len = part->size;
	return m;
}
