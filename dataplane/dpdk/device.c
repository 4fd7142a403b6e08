//go:build dpdk

#include <sched.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

#include <rte_dev.h>
#include <rte_devargs.h>
#include <rte_errno.h>
#include <rte_flow.h>

#include "private.h"

enum {
	NIC_DESCRIPTORS = 512,
	NIC_REFILL = 64,        // drivers take buffers for their rings in batches
	XDP_DESCRIPTORS = 2048, // net_af_xdp posts this many whatever it is told
	XDP_TRIES = 150,
	XDP_PAUSE_US = 20000,
};

struct ew_config ew_config;
struct ew_device ew_devices[EW_MAX_DEVICES];
struct ew_queue ew_queues[EW_MAX_QUEUES];
int ew_device_count, ew_queue_count;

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

static const char *add_device(uint16_t port) {
	struct rte_eth_dev_info info;
	struct rte_ether_addr mac;
	if (rte_eth_dev_info_get(port, &info) != 0 || rte_eth_macaddr_get(port, &mac) != 0)
		return ew_fail("device %u does not describe itself", port);
	const char *name = rte_dev_name(info.device);
	enum ew_kind kind = kind_of(info.driver_name);
	int queues = queues_for(kind, &info);
	if (ew_device_count == EW_MAX_DEVICES || ew_queue_count + queues > EW_MAX_QUEUES)
		return ew_fail("%s: more than %d devices or %d queues in all", name, EW_MAX_DEVICES, EW_MAX_QUEUES);

	struct rte_eth_conf conf = {
		.rxmode.mtu = RTE_MAX(ew_config.mtu, RTE_ETHER_MTU),
		.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS,
	};
	int err = rte_eth_dev_configure(port, queues, queues, &conf);
	if (err != 0)
		return ew_fail("%s refuses MTU %u with %d queues: %s", name, conf.rxmode.mtu, queues, rte_strerror(-err));

	struct ew_device *d = &ew_devices[ew_device_count];
	*d = (struct ew_device){.kind = kind, .first_queue = ew_queue_count, .queues = queues, .linear = conf.txmode.offloads == 0};
	const struct rte_devargs *given = rte_dev_devargs(info.device);
	d->args = given != NULL && given->args != NULL ? given->args : "";
	memcpy(d->mac, mac.addr_bytes, sizeof d->mac);
	d->posted = queues * (kind == EW_AF_XDP ? XDP_DESCRIPTORS : kind == EW_NIC ? NIC_DESCRIPTORS + NIC_REFILL : 0);
	for (int id = 0; id < queues; id++)
		ew_queues[ew_queue_count++] = (struct ew_queue){
			.lock = PTHREAD_MUTEX_INITIALIZER, .device = ew_device_count, .port = port, .id = id,
			.segments = RTE_MIN(info.tx_desc_lim.nb_mtu_seg_max, EW_MAX_SEGMENTS),
		};
	ew_device_count++;
	return NULL;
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
	unsigned in_flight = 0;
	for (int i = 0; i < ew_device_count; i++)
		if (ew_devices[i].kind == EW_NIC)
			in_flight += ew_devices[i].queues * NIC_DESCRIPTORS;
	return ew_make_pools(in_flight);
}

static size_t arena_size(void) { return RTE_ALIGN_CEIL((size_t)ew_config.buffers * ew_config.stride, (size_t)getpagesize()); }

// map_arena lets a NIC reach the arena, at IO addresses equal to ours. Not tested on hardware.
static const char *map_arena(struct rte_device *device) {
	const char *name = rte_dev_name(device);
	if (rte_eal_iova_mode() != RTE_IOVA_VA)
		return ew_fail("%s needs an IOMMU to reach the arena; bind it to vfio-pci and give --iova-mode=va", name);
	if (rte_extmem_register((void *)ew_config.arena, arena_size(), NULL, 0, getpagesize()) != 0 && rte_errno != EEXIST)
		return ew_fail("cannot register the arena: %s", rte_strerror(rte_errno));
	// Devices in one VFIO container share the mapping.
	if (rte_dev_dma_map(device, (void *)ew_config.arena, ew_config.arena, arena_size()) != 0 && rte_errno != ENOTSUP && rte_errno != EEXIST)
		return ew_fail("%s: cannot map the arena for DMA: %s", name, rte_strerror(rte_errno));
	return NULL;
}

// pin steers each UDP port to its lane's queue, or none. Not tested on hardware.
static bool pin(uint16_t port) {
	struct rte_flow_error error;
	for (int i = 0; i < ew_config.ports; i++) {
		struct rte_flow_item_ipv4 ip = {.hdr.dst_addr = rte_cpu_to_be_32(ew_config.ip)}, ip_mask = {.hdr.dst_addr = UINT32_MAX};
		struct rte_flow_item_udp udp = {.hdr.dst_port = rte_cpu_to_be_16(ew_config.first_port + i)}, udp_mask = {.hdr.dst_port = UINT16_MAX};
		struct rte_flow_item pattern[] = {
			{.type = RTE_FLOW_ITEM_TYPE_ETH},
			{.type = RTE_FLOW_ITEM_TYPE_IPV4, .spec = &ip, .mask = &ip_mask},
			{.type = RTE_FLOW_ITEM_TYPE_UDP, .spec = &udp, .mask = &udp_mask},
			{.type = RTE_FLOW_ITEM_TYPE_END},
		};
		struct rte_flow_action_queue queue = {.index = i % ew_config.lanes};
		struct rte_flow_action actions[] = {{.type = RTE_FLOW_ACTION_TYPE_QUEUE, .conf = &queue}, {.type = RTE_FLOW_ACTION_TYPE_END}};
		if (rte_flow_create(port, &(struct rte_flow_attr){.ingress = 1}, pattern, actions, &error) == NULL) {
			rte_flow_flush(port, &error);
			return false;
		}
	}
	return true;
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

static const char *start(struct ew_device *d) {
	struct ew_queue *queues = &ew_queues[d->first_queue];
	uint16_t port = queues->port;
	struct rte_eth_dev_info info;
	if (rte_eth_dev_info_get(port, &info) != 0)
		return ew_fail("device %u does not describe itself", port);
	const char *name = rte_dev_name(info.device), *failure = d->kind == EW_NIC ? map_arena(info.device) : NULL;
	if (failure != NULL)
		return failure;

	uint16_t descriptors = d->kind == EW_AF_XDP ? XDP_DESCRIPTORS : NIC_DESCRIPTORS;
	for (const struct ew_queue *q = queues; q < queues + d->queues; q++) {
		int err = set_up_receive(q, d->kind, descriptors);
		if (err != 0 && d->kind == EW_AF_XDP)
			return ew_fail("%s: cannot open an AF_XDP socket; another process may have the interface, or the arena is a file that is not on tmpfs", name);
		if (err == 0)
			err = rte_eth_tx_queue_setup(port, q->id, descriptors, rte_eth_dev_socket_id(port), NULL);
		if (err != 0)
			return ew_fail("%s: cannot set up queue %u: %s", name, q->id, rte_strerror(-err));
	}
	if (d->kind == EW_MEMIF)
		return NULL; // memif.c starts it, as often as it takes

	int err = rte_eth_dev_start(port);
	if (err != 0)
		return ew_fail("%s does not start: %s", name, rte_strerror(-err));
	d->pinned = d->kind == EW_NIC && d->queues > 1 && pin(port);
	d->link = 1;
	for (int i = 0; i < d->queues; i++)
		queues[i].up = true;
	return NULL;
}

const char *ew_start(void) {
	for (int i = 0; i < ew_device_count; i++) {
		const char *err = start(&ew_devices[i]);
		if (err != NULL)
			return err;
	}
	return ew_tend_memifs();
}

void ew_stop(void) {
	ew_leave_memifs();
	for (const struct ew_device *d = ew_devices; d < ew_devices + ew_device_count; d++) {
		struct ew_queue *queues = &ew_queues[d->first_queue];
		if (d->kind == EW_MEMIF || !queues->up)
			continue;
		for (int i = 0; i < d->queues; i++)
			queues[i].up = false;
		struct rte_eth_dev_info info;
		(void)rte_eth_dev_stop(queues->port);
		if (d->kind == EW_NIC && rte_eth_dev_info_get(queues->port, &info) == 0)
			(void)rte_dev_dma_unmap(info.device, (void *)ew_config.arena, ew_config.arena, arena_size());
		(void)rte_eth_dev_close(queues->port);
	}
}
