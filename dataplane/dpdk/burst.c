//go:build dpdk

#include <string.h>

#include "private.h"

static struct ew_received describe(struct rte_mbuf *m, uint16_t device) {
	// The first buffer has room for all of a frame that the NIC scattered, unless it is over the MTU.
	bool whole = rte_pktmbuf_linearize(m) == 0;
	uintptr_t at = rte_pktmbuf_mtod(m, uintptr_t) - ew_config.arena;
	uint32_t index = ((uintptr_t)m - ew_config.arena) / ew_config.stride;
	struct ew_received frame = {
		.buffer = index + 1, .offset = at - (uintptr_t)index * ew_config.stride, .size = m->data_len, .device = device,
	};
	if (!whole) {
		rte_pktmbuf_free(m->next);
		m->next = NULL;
		m->nb_segs = 1;
		frame.size = 0;
	}
	return frame;
}

int ew_receive(struct ew_rx *rx, int most) {
	if (rx->lending > 0)
		ew_lend(rx->lend, rx->lending);
	struct rte_mbuf *mbufs[EW_BURST];
	int total = 0;
	for (int i = 0; i < ew_queue_count && total < most; i++) {
		// Each call goes on from where the last one stopped, so that no queue starves.
		rx->turn = rx->turn + 1 < ew_queue_count ? rx->turn + 1 : 0;
		if (!(rx->queues >> rx->turn & 1))
			continue;
		struct ew_queue *q = &ew_queues[rx->turn];
		pthread_mutex_lock(&q->lock);
		int n = q->up ? rte_eth_rx_burst(q->port, q->id, mbufs, most - total) : 0;
		pthread_mutex_unlock(&q->lock);
		for (int j = 0; j < n; j++)
			rx->frames[total++] = describe(mbufs[j], q->device);
	}
	return total;
}

static void return_all(const struct ew_part *parts, int count) {
	for (int i = 0; i < count; i++)
		if (parts[i].buffer != 0)
			ew_return(parts[i].buffer);
}

static struct rte_mbuf *copy_of(struct rte_mempool *pool, const struct ew_part *parts, int count) {
	struct rte_mbuf *m = rte_pktmbuf_alloc(pool);
	for (int i = 0; m != NULL && i < count; i++) {
		memcpy(rte_pktmbuf_mtod_offset(m, void *, m->data_len), (const void *)parts[i].data, parts[i].size);
		m->pkt_len = m->data_len += parts[i].size;
	}
	return_all(parts, count);
	return m;
}

// chain_of copies the header, which is the first part, and points at the payload.
static struct rte_mbuf *chain_of(const struct ew_part *parts, int count, int *references) {
	struct rte_mbuf *head = NULL, **link = &head;
	uint32_t size = 0;
	for (int i = 0; i < count; i++) {
		*link = parts[i].buffer != 0 ? ew_point_at(&parts[i], references) : copy_of(ew_send_pool, &parts[i], 1);
		if (*link == NULL) {
			rte_pktmbuf_free(head);
			return_all(&parts[i], count - i);
			return NULL;
		}
		link = &(*link)->next;
		size += parts[i].size;
	}
	if (head != NULL) {
		head->nb_segs = count;
		head->pkt_len = size;
	}
	return head;
}

// A NIC frees a frame only when later ones need its descriptors, and on virtio one descriptor
// holds a whole chain. If chains took every mbuf, no later frame could be built. So a queue's
// references are bounded, they are all that follows a header, and other frames are copied.
//
// rte_eth_tx_done_cleanup is no way out: Intel's drivers can then take a descriptor that was
// never sent for done, and stay full for good.
static bool nic_takes_chain(const struct ew_queue *q, const struct ew_part *parts, int count) {
	for (int i = 1; i < count; i++)
		if (parts[i].buffer == 0)
			return false;
	return __atomic_load_n(&q->references, __ATOMIC_RELAXED) + count - 1 <= ew_most_references;
}

static struct rte_mbuf *build(struct ew_queue *q, const struct ew_part *parts, int count) {
	// AF_XDP sends only from the arena, and would send garbage for a chain's tail.
	if (ew_devices[q->device].linear)
		return copy_of(ew_arena_pool, parts, count);
	bool nic = ew_devices[q->device].kind == EW_NIC;
	if (count > q->segments || (nic && !nic_takes_chain(q, parts, count)))
		return copy_of(ew_send_pool, parts, count);
	return chain_of(parts, count, nic ? &q->references : NULL);
}

static int transmit(struct ew_queue *q, struct rte_mbuf **mbufs, int count) {
	pthread_mutex_lock(&q->lock);
	int sent = q->up ? rte_eth_tx_burst(q->port, q->id, mbufs, count) : 0;
	pthread_mutex_unlock(&q->lock);
	rte_pktmbuf_free_bulk(mbufs + sent, count - sent);
	return sent;
}

int ew_send(struct ew_tx *tx, int frames) {
	uint64_t queues = 0;
	for (int i = 0; i < frames; i++)
		queues |= UINT64_C(1) << tx->frames[i].queue;
	int sent = 0;
	for (; queues != 0; queues &= queues - 1) {
		int queue = __builtin_ctzll(queues), count = 0;
		struct ew_queue *q = &ew_queues[queue];
		struct rte_mbuf *mbufs[EW_TX_BATCH];
		for (const struct ew_frame *f = tx->frames; f < tx->frames + frames; f++) {
			if (f->queue != queue || (mbufs[count] = build(q, &tx->parts[f->first_part], f->parts)) == NULL)
				continue;
			if (++count == EW_TX_BATCH) {
				sent += transmit(q, mbufs, count);
				count = 0;
			}
		}
		if (count > 0)
			sent += transmit(q, mbufs, count);
	}
	// A sleeping memif peer is found by looking at its ring after this; see bell.go.
	__atomic_thread_fence(__ATOMIC_SEQ_CST);
	ew_collect(tx);
	return frames - sent;
}
