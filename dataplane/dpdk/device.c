//go:build dpdk

#include <sched.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

#include <rte_dev.h>
#include <rte_devargs.h>
#include <rte_errno.h>

#include "private.h"

enum {
	NIC_REFILL = 64,        // drivers take buffers for their rings in batches
	XDP_DESCRIPTORS = 2048, // net_af_xdp posts this many whatever it is told
	XDP_TRIES = 150,
	XDP_PAUSE_US = 20000,
};

struct ew_config ew_config;
struct ew_device ew_devices[EW_MAX_DEVICES];
struct ew_queue ew_queues[EW_MAX_QUEUES];
int ew_device_count, ew_queue_count, ew_most_references;

const char *ew_fail(const char *format, ...) {
	static char text[512];
	va_list args;
	va_start(args, format);
	vsnprintf(text, sizeof text, format, args);
	va_end(args);
	return text;
}

static enum ew_kind kind_of(const char *driver) {
	if (strcmp(driver, "net_af_packet") == 0)
		return EW_AF_PACKET;
	if (strcmp(driver, "net_af_xdp") == 0)
		return EW_AF_XDP;
	return strcmp(driver, "net_memif") == 0 ? EW_MEMIF : EW_NIC;
}

static int queues_for(enum ew_kind kind, const struct rte_eth_dev_info *info) {
	int most = RTE_MIN(info->max_rx_queues, info->max_tx_queues);
	if (kind == EW_MEMIF)
		return 1;
	if (kind == EW_NIC)
		return most >= ew_config.lanes ? ew_config.lanes : 1;
	return most; // the kernel spreads frames over all that the user asked for
}

// may_scatter reports whether a full frame can come in pieces. Intel's drivers round a
// buffer's size down to 1 KiB, and want room for two VLAN tags.
static bool may_scatter(void) {
	int frame = ew_config.mtu + RTE_ETHER_HDR_LEN + RTE_ETHER_CRC_LEN + 2 * RTE_VLAN_HLEN;
	return (int)RTE_ALIGN_FLOOR(ew_config.stride - ew_config.headroom, 1024) < frame;
}

const char *ew_configure(struct ew_device *d) {
	uint16_t port = ew_queues[d->first_queue].port;
	struct rte_eth_dev_info info;
	struct rte_ether_addr mac;
	if (rte_eth_dev_info_get(port, &info) != 0 || rte_eth_macaddr_get(port, &mac) != 0)
		return ew_fail("%s does not describe itself", d->name);
	uint64_t address = 0;
	memcpy(&address, mac.addr_bytes, sizeof mac.addr_bytes);
	__atomic_store_n(&d->mac, address, __ATOMIC_RELEASE);

	struct rte_eth_conf conf = {
		.rxmode.mtu = RTE_MAX(ew_config.mtu, RTE_ETHER_MTU),
		.rxmode.offloads = d->kind == EW_NIC && may_scatter() ? info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER : 0,
		.txmode.offloads = d->linear ? 0 : RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
	};
	int err = rte_eth_dev_configure(port, d->queues, d->queues, &conf);
	if (err != 0)
		return ew_fail("%s refuses MTU %u with %d queues: %s", d->name, conf.rxmode.mtu, d->queues, rte_strerror(-err));
	return NULL;
}

static const char *add_device(uint16_t port) {
	struct rte_eth_dev_info info;
	if (rte_eth_dev_info_get(port, &info) != 0)
		return ew_fail("device %u does not describe itself", port);
	const char *name = rte_dev_name(info.device);
	enum ew_kind kind = kind_of(info.driver_name);
	int queues = queues_for(kind, &info);
	if (ew_device_count == EW_MAX_DEVICES || ew_queue_count + queues > EW_MAX_QUEUES)
		return ew_fail("%s: more than %d devices or %d queues in all", name, EW_MAX_DEVICES, EW_MAX_QUEUES);

	struct ew_device *d = &ew_devices[ew_device_count];
	*d = (struct ew_device){
		.kind = kind, .handle = info.device, .name = name, .first_queue = ew_queue_count, .queues = queues,
		.linear = !(info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS),
	};
	const struct rte_devargs *given = rte_dev_devargs(info.device);
	d->args = given != NULL && given->args != NULL ? given->args : "";
	d->posted = queues * (kind == EW_AF_XDP ? XDP_DESCRIPTORS : kind == EW_NIC ? EW_NIC_DESCRIPTORS + NIC_REFILL : 0);
	for (int id = 0; id < queues; id++)
		ew_queues[ew_queue_count++] = (struct ew_queue){
			.lock = PTHREAD_MUTEX_INITIALIZER, .device = ew_device_count, .port = port, .id = id,
			.segments = RTE_MIN(info.tx_desc_lim.nb_mtu_seg_max, EW_MAX_SEGMENTS),
		};
	ew_device_count++;
	return ew_configure(d);
}

const char *ew_probe(int argc, char **argv, struct ew_config config) {
	ew_config = config;
	// The EAL pins the calling thread, which belongs to Go.
	cpu_set_t cpus;
	bool saved = sched_getaffinity(0, sizeof cpus, &cpus) == 0;
	int used = rte_eal_init(argc, argv), cause = rte_errno;
	if (saved)
		sched_setaffinity(0, sizeof cpus, &cpus);
	if (used < 0)
		return ew_fail("the EAL did not start: %s (its own messages are above; without huge pages, give --no-huge)", rte_strerror(cause));
	if (used + 1 < argc)
		return ew_fail("\"%s\" is not an EAL argument", argv[used + 1]);

	uint16_t port;
	RTE_ETH_FOREACH_DEV(port) {
		const char *err = add_device(port);
		if (err != NULL)
			return err;
	}
	if (ew_device_count == 0)
		return ew_fail("no network device; name one with --vdev or -a, and check that it exists and that we are root");
	// A descriptor holds at most one frame's first mbuf, and a queue no more references than descriptors.
	unsigned in_flight = 0;
	for (int i = 0; i < ew_device_count; i++)
		if (ew_devices[i].kind == EW_NIC)
			in_flight += ew_devices[i].queues * 2 * EW_NIC_DESCRIPTORS;
	ew_arena_iova = ew_config.arena;
	const char *err = in_flight > 0 ? ew_place_arena() : NULL;
	return err != NULL ? err : ew_make_pools(in_flight);
}

static int set_up_receive(const struct ew_queue *q, enum ew_kind kind, uint16_t descriptors) {
	unsigned mark = ew_pool_mark();
	for (int tries = 1;; tries++) {
		int err = rte_eth_rx_queue_setup(q->port, q->id, descriptors, rte_eth_dev_socket_id(q->port), NULL, ew_arena_pool);
		if (err == 0 || kind != EW_AF_XDP || tries == XDP_TRIES)
			return err;
		// The kernel frees a killed process's AF_XDP queue a little after its exit.
		// The driver does not give back the buffers of a failed attempt.
		ew_pool_rewind(mark);
		usleep(XDP_PAUSE_US);
	}
}

void ew_set_queues(const struct ew_device *d, bool up) {
	for (struct ew_queue *q = &ew_queues[d->first_queue]; q < &ew_queues[d->first_queue + d->queues]; q++) {
		pthread_mutex_lock(&q->lock);
		q->up = up;
		pthread_mutex_unlock(&q->lock);
	}
}

const char *ew_start_device(struct ew_device *d) {
	const struct ew_queue *queues = &ew_queues[d->first_queue];
	uint16_t port = queues->port, descriptors = d->kind == EW_AF_XDP ? XDP_DESCRIPTORS : EW_NIC_DESCRIPTORS;
	for (const struct ew_queue *q = queues; q < queues + d->queues; q++) {
		int err = set_up_receive(q, d->kind, descriptors);
		if (err != 0 && d->kind == EW_AF_XDP)
			return ew_fail("%s: cannot open an AF_XDP socket; another process may have the interface, or the arena is a file that is not on tmpfs", d->name);
		if (err == 0)
			err = rte_eth_tx_queue_setup(port, q->id, descriptors, rte_eth_dev_socket_id(port), NULL);
		if (err != 0)
			return ew_fail("%s: cannot set up queue %u: %s", d->name, q->id, rte_strerror(-err));
	}
	if (d->kind == EW_MEMIF)
		return NULL; // memif.c starts it, as often as it takes

	int err = rte_eth_dev_start(port);
	if (err != 0)
		return ew_fail("%s does not start: %s", d->name, rte_strerror(-err));
	if (d->kind != EW_NIC) {
		d->link = 1;
	} else if (d->queues > 1) {
		// If the rules are refused only after a reset, each lane goes on polling its queue, and hands over.
		d->unpinned = ew_pin(port);
		d->pinned = d->unpinned == NULL;
	}
	ew_set_queues(d, true);
	return NULL;
}

const char *ew_start(int references) {
	ew_most_references = references;
	for (struct ew_device *d = ew_devices; d < ew_devices + ew_device_count; d++) {
		const char *err = NULL;
		if (d->kind == EW_NIC && ((err = ew_map_arena(d)) != NULL || (err = ew_watch_resets(d)) != NULL))
			return err;
		if ((err = ew_start_device(d)) != NULL)
			return err;
	}
	return ew_tend_memifs();
}

void ew_stop(void) {
	ew_leave_memifs();
	bool stopped[EW_MAX_DEVICES];
	for (int i = 0; i < ew_device_count; i++) {
		const struct ew_device *d = &ew_devices[i];
		// A NIC is down after a failed reset, and may still hold buffers.
		stopped[i] = d->kind != EW_MEMIF && (d->mapped || ew_queues[d->first_queue].up);
		if (stopped[i]) {
			ew_set_queues(d, false);
			(void)rte_eth_dev_stop(ew_queues[d->first_queue].port);
		}
	}
	// Only now: NICs in one VFIO container share the mapping.
	for (int i = 0; i < ew_device_count; i++) {
		if (stopped[i]) {
			ew_unmap_arena(&ew_devices[i]);
			(void)rte_eth_dev_close(ew_queues[ew_devices[i].first_queue].port);
		}
	}
}
