// Preloaded over net_tap, this gives it the habits of real NICs:
//
//   - an IOMMU of 39 bits, which checks the IO address of every arena buffer;
//   - like virtio, it frees a sent chain only when 512 later frames have come;
//   - like ixgbe, it scatters a frame at 1 KiB, and must not be asked to clean up;
//   - like a virtual function, it goes dead until it is reset, and returns with another MAC.
//
// AWKWARD_NIC names a folder. A file there named "unmappable" or "reset" brings that fault.

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <rte_errno.h>
#include <rte_ethdev.h>

#define REAL(name) ((typeof(&name))dlsym(RTLD_NEXT, #name))

enum { RING = 512, QUEUES = 16, PIECE = 1024 };

static struct { uintptr_t at; rte_iova_t iova; size_t size; } mapping;
static struct { struct rte_mbuf *frames[RING]; unsigned next; } rings[QUEUES];
static struct rte_eth_fp_ops tap;
static rte_eth_dev_cb_fn on_reset;
static void *on_reset_arg;
static _Atomic bool dead;

static void die(const char *why) {
	fprintf(stderr, "awkward NIC: %s\n", why);
	_exit(9);
}

static bool take_fault(const char *name) {
	char path[4096];
	snprintf(path, sizeof path, "%s/%s", getenv("AWKWARD_NIC"), name);
	return unlink(path) == 0;
}

// This is the last call before the mapping, and leaves rte_errno as any earlier one may.
enum rte_iova_mode rte_eal_iova_mode(void) {
	rte_errno = ENOTSUP;
	return REAL(rte_eal_iova_mode)();
}

int rte_dev_dma_map(struct rte_device *device, void *at, uint64_t iova, size_t size) {
	if (iova + size > UINT64_C(1) << 39)
		die("the arena lies beyond the IOMMU");
	if (take_fault("unmappable"))
		return -1; // and, like VFIO, it leaves rte_errno alone
	mapping = (typeof(mapping)){(uintptr_t)at, iova, size};
	return REAL(rte_dev_dma_map)(device, at, iova, size);
}

static void check_address(const struct rte_mbuf *m) {
	uintptr_t offset = rte_pktmbuf_mtod(m, uintptr_t) - mapping.at;
	if (offset < mapping.size && rte_mbuf_data_iova(m) != mapping.iova + offset)
		die("a buffer's IO address is not the one that was mapped");
}

int rte_eth_tx_done_cleanup(uint16_t port, uint16_t queue, uint32_t count) {
	die("rte_eth_tx_done_cleanup can stall the queue");
	return 0;
}

static uint16_t transmit(void *queue, struct rte_mbuf **frames, uint16_t count) {
	int id = 0;
	while (tap.txq.data[id] != queue)
		id++;
	for (int i = 0; i < count; i++) {
		struct rte_mbuf **slot = &rings[id].frames[rings[id].next++ % RING];
		rte_pktmbuf_free(*slot);
		*slot = frames[i];
		for (struct rte_mbuf *m = frames[i]; m != NULL; m = m->next) {
			check_address(m);
			rte_mbuf_refcnt_update(m, 1);
		}
		if (dead || tap.tx_pkt_burst(queue, &frames[i], 1) == 0)
			rte_pktmbuf_free(frames[i]);
	}
	return count;
}

static uint16_t receive(void *queue, struct rte_mbuf **frames, uint16_t most) {
	uint16_t count = dead ? 0 : tap.rx_pkt_burst(queue, frames, most);
	for (int i = 0; i < count; i++) {
		struct rte_mbuf *m = frames[i], *rest;
		check_address(m);
		if (m->data_len <= PIECE || (rest = rte_pktmbuf_alloc(m->pool)) == NULL)
			continue;
		rest->data_len = m->data_len - PIECE;
		memcpy(rte_pktmbuf_mtod(rest, void *), rte_pktmbuf_mtod_offset(m, void *, PIECE), rest->data_len);
		memset(rte_pktmbuf_mtod_offset(m, void *, PIECE), 0, rest->data_len);
		m->data_len = PIECE;
		m->next = rest;
		m->nb_segs = 2;
	}
	return count;
}

int rte_eth_dev_start(uint16_t port) {
	int err = REAL(rte_eth_dev_start)(port);
	tap = rte_eth_fp_ops[port];
	rte_eth_fp_ops[port].tx_pkt_burst = transmit;
	rte_eth_fp_ops[port].rx_pkt_burst = receive;
	return err;
}

int rte_eth_dev_stop(uint16_t port) {
	for (int id = 0; id < QUEUES; id++)
		rte_pktmbuf_free_bulk(rings[id].frames, RING);
	memset(rings, 0, sizeof rings);
	return REAL(rte_eth_dev_stop)(port);
}

int rte_eth_dev_callback_register(uint16_t port, enum rte_eth_event_type event, rte_eth_dev_cb_fn callback, void *arg) {
	if (event == RTE_ETH_EVENT_INTR_RESET) {
		on_reset = callback;
		on_reset_arg = arg;
	}
	return REAL(rte_eth_dev_callback_register)(port, event, callback, arg);
}

int rte_eth_link_get_nowait(uint16_t port, struct rte_eth_link *link) {
	if (take_fault("reset")) {
		dead = true;
		on_reset(port, RTE_ETH_EVENT_INTR_RESET, on_reset_arg, NULL);
	}
	return REAL(rte_eth_link_get_nowait)(port, link);
}

int rte_eth_dev_reset(uint16_t port) {
	static uint8_t calls;
	if (++calls == 1)
		return -EAGAIN;
	int err = rte_eth_dev_stop(port);
	dead = false;
	return err != 0 ? err : rte_eth_dev_default_mac_addr_set(port, &(struct rte_ether_addr){{2, 0, 0, 0, 0, calls}});
}
