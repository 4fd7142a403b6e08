//go:build dpdk

// What only a NIC has: flow rules, a link that comes and goes, and resets.

#include <rte_flow.h>
#include <rte_log.h>

#include "private.h"

const char *ew_pin(uint16_t port) {
	struct rte_flow_error error = {0};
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
			const char *why = error.message != NULL ? error.message : "the driver gives no reason";
			rte_flow_flush(port, &error);
			return why;
		}
	}
	return NULL;
}

// The EAL's interrupt thread calls this, and a reset needs that thread. So it only leaves word.
static int on_reset(uint16_t port, enum rte_eth_event_type event, void *device, void *result) {
	__atomic_store_n(&((struct ew_device *)device)->must_reset, true, __ATOMIC_RELEASE);
	return 0;
}

const char *ew_watch_resets(struct ew_device *d) {
	if (rte_eth_dev_callback_register(ew_queues[d->first_queue].port, RTE_ETH_EVENT_INTR_RESET, on_reset, d) != 0)
		return ew_fail("%s: cannot watch for resets", d->name);
	return NULL;
}

static void set_link(struct ew_device *d, bool up) {
	if (up == (d->link % 2 == 1))
		return;
	if (d->link > 0)
		RTE_LOG(WARNING, USER1, "%s: the link is %s\n", d->name, up ? "up again" : "down");
	__atomic_add_fetch(&d->link, 1, __ATOMIC_RELEASE);
}

// reset is how a virtual function comes back after its host has reset the NIC. The
// buffers in its rings go back to the pools, and the mapping for DMA stays.
static const char *reset(struct ew_device *d) {
	uint16_t port = ew_queues[d->first_queue].port;
	ew_set_queues(d, false);
	set_link(d, false);
	if (d->pinned) // some drivers would keep the rules, and refuse them the second time
		(void)rte_flow_flush(port, &(struct rte_flow_error){0});
	d->pinned = false;
	int err = rte_eth_dev_reset(port);
	if (err == -ENOTSUP)
		err = rte_eth_dev_stop(port);
	if (err != 0)
		return ew_fail("%s: %s", d->name, rte_strerror(-err));
	const char *failure = ew_configure(d);
	return failure != NULL ? failure : ew_start_device(d);
}

bool ew_tend(int device) {
	struct ew_device *d = &ew_devices[device];
	if (__atomic_exchange_n(&d->must_reset, false, __ATOMIC_ACQ_REL)) {
		const char *failure = reset(d);
		if (failure != NULL) {
			RTE_LOG(ERR, USER1, "a reset failed, and will be tried again: %s\n", failure);
			__atomic_store_n(&d->must_reset, true, __ATOMIC_RELEASE);
			return false;
		}
		RTE_LOG(WARNING, USER1, "%s: the device has been reset\n", d->name);
	}
	struct rte_eth_link link;
	// A driver that cannot tell is taken to be up.
	set_link(d, rte_eth_link_get_nowait(ew_queues[d->first_queue].port, &link) != 0 || link.link_status == RTE_ETH_LINK_UP);
	return true;
}
