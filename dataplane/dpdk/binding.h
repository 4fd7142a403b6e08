// All that Eyewall asks of DPDK. DPDK is global to a process, and so is this.
// A function that returns a string returns NULL, or what went wrong.
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
	EW_MAX_DEVICES = 32,
	EW_MAX_QUEUES = 64, // of all devices together, so that a set of them is one word
	EW_BURST = 64,
	EW_MAX_PARTS = 512,
	EW_MAX_SEGMENTS = 8, // of one frame: the least that common NICs allow
	EW_NIC_DESCRIPTORS = 512,
};

enum ew_kind { EW_NIC, EW_AF_PACKET, EW_AF_XDP, EW_MEMIF };

struct ew_device {
	enum ew_kind kind;
	void *handle; // its rte_device
	const char *name;
	const char *args; // as the user gave them
	uint64_t mac;     // in the first six bytes; a reset may change it
	int first_queue, queues;
	bool pinned;   // flow rules send each lane's ports to the lane's own queue
	bool linear;   // it cannot send chains, so frames are copied into lent buffers
	int posted;    // how many lent buffers its receive rings keep
	uint32_t link; // counts changes of the link's state; odd while it is up
	// Of a NIC only.
	const char *unpinned; // why it refused the flow rules, if it did
	bool mapped, must_reset;
};

extern struct ew_device ew_devices[EW_MAX_DEVICES];
extern int ew_device_count;
// An eventfd that is written when a memif's link changes, or -1 if there is no memif.
extern int ew_link_events;

struct ew_config {
	uintptr_t arena;
	uint32_t buffers, stride, headroom;
	int mtu, lanes, ports;
	uint32_t ip;
	uint16_t first_port;
	bool quiet;
};

// Set-up goes: ew_probe, ew_lend what the devices will post, ew_start.
const char *ew_probe(int argc, char **argv, struct ew_config config);
void ew_lend(const uint32_t *buffers, int count);
// The frames in one NIC queue may hold up to references arena buffers.
const char *ew_start(int references);
// ew_tend resets a NIC if it has asked for that, and looks at its link. It returns false if a reset failed.
bool ew_tend(int device);
// After ew_stop no device touches the arena.
void ew_stop(void);

struct ew_received {
	uint32_t buffer;
	uint16_t offset, size; // size is 0 for a frame that overran its buffer
	uint16_t device;
};

struct ew_rx {
	uint64_t queues; // which to poll
	int turn;
	int lending;
	uint32_t lend[4 * EW_BURST];
	struct ew_received frames[EW_BURST];
};

// ew_receive lends rx->lend, then returns up to most frames and their buffers.
int ew_receive(struct ew_rx *rx, int most);

// A part that names a buffer brings a reference to it; any other is copied.
struct ew_part {
	uintptr_t data;
	uint32_t buffer, size;
};

struct ew_frame {
	uint16_t queue, first_part, parts;
};

struct ew_tx {
	struct ew_frame frames[EW_BURST];
	struct ew_part parts[EW_MAX_PARTS];
	// References that the devices are done with, from this call or any before.
	int returning;
	uint32_t *returned;
};

// ew_references is the room that ew_tx.returned needs.
int ew_references(void);
// ew_send returns how many of the frames it had to drop.
int ew_send(struct ew_tx *tx, int frames);
