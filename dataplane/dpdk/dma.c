//go:build dpdk

// A NIC reaches the arena through the IOMMU. No real one has been tested.

#include <sys/mman.h>
#include <unistd.h>

#include <rte_dev.h>
#include <rte_errno.h>

#include "private.h"

rte_iova_t ew_arena_iova;

static size_t arena_size(void) { return RTE_ALIGN_CEIL((size_t)ew_config.buffers * ew_config.stride, (size_t)getpagesize()); }

// The arena's own address will not do: Go's heap and the kernel's mappings lie above
// 2^39, where many IOMMUs end. DPDK's memory does go by its own addresses, so ours
// are reserved in this process too, and can never be given to DPDK.
const char *ew_place_arena(void) {
	const uint64_t gib = UINT64_C(1) << 30, limit = UINT64_C(1) << 39;
	const uint64_t interrupts = 0xfee00000; // on x86, a write from here to 4 GiB is not DMA
	for (uint64_t at = gib; at + arena_size() <= limit; at += gib) {
		if (at < 4 * gib && at + arena_size() > interrupts)
			continue;
		void *got = mmap((void *)at, arena_size(), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
		if (got == MAP_FAILED)
			break;
		if (got != (void *)at) {
			munmap(got, arena_size());
			continue;
		}
		ew_arena_iova = at;
		if (rte_extmem_register((void *)ew_config.arena, arena_size(), NULL, 0, getpagesize()) != 0)
			return ew_fail("cannot register the arena: %s", rte_strerror(rte_errno));
		return NULL;
	}
	return ew_fail("no IO addresses below 2^39 are free for an arena of %zu MiB", arena_size() >> 20);
}

const char *ew_map_arena(struct ew_device *d) {
	if (rte_eal_iova_mode() != RTE_IOVA_VA)
		return ew_fail("%s needs an IOMMU to reach the arena; give --iova-mode=va, and see \"eyewall doctor\"", d->name);
	// Every failure counts. VFIO does not set rte_errno for one, and takes a repeat by a second device as a success.
	rte_errno = 0;
	if (rte_dev_dma_map(d->handle, (void *)ew_config.arena, ew_arena_iova, arena_size()) != 0)
		return ew_fail("%s: cannot map the arena for DMA: %s; the kernel must pin its %zu MiB, so \"ulimit -l\" must allow that, "
			       "and it must be ordinary memory, tmpfs or a DAX device, not a file on DAX or on a disk",
			       d->name, rte_errno != 0 ? rte_strerror(rte_errno) : "see the EAL's message above", arena_size() >> 20);
	d->mapped = true;
	return NULL;
}

void ew_unmap_arena(struct ew_device *d) {
	if (d->mapped)
		(void)rte_dev_dma_unmap(d->handle, (void *)ew_config.arena, ew_arena_iova, arena_size());
	d->mapped = false;
}
