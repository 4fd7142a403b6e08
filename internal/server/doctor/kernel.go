package doctor

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/eyewall-io/eyewall/internal/config"
)

const (
	// spareCores are for RocksDB and the flashlog.
	spareCores = 2
	// socketBuffer is what dataplane/udp asks for.
	socketBuffer = 8 << 20
	// hugeBytes is ample for a driver's rings, which are all that DPDK keeps in huge pages.
	hugeBytes = 256 << 20
)

func (h *Host) cores() Finding {
	logs, lanes, sharing := config.DefaultLogs, 0, 1
	if r := h.Replica; r != nil {
		logs, lanes, sharing = r.Cluster.Logs, min(r.Lanes, r.Cluster.Logs), r.Sharing()
	}
	have := fmt.Sprintf("%d usable", h.Cores)
	if sharing > 1 {
		have += fmt.Sprintf(", shared by %d replicas", sharing)
	}
	share := h.Cores / sharing
	if need := max(lanes, 1) + spareCores; share < need {
		return found(Warn, "%s", have).
			advise("give each replica %d cores or more: one per lane, and %d for RocksDB and the flashlog", need, spareCores)
	}
	for _, governor := range h.glob("sys/devices/system/cpu/cpu*/cpufreq/scaling_governor") {
		if name := h.read(governor); name != "performance" {
			return found(Warn, "%s, under the %s governor", have, name).advise("cpupower frequency-set -g performance")
		}
	}
	if lanes == 0 && share < logs+spareCores {
		return found(OK, "%s; %d would give each of %d logs a lane of its own", have, (logs+spareCores)*sharing, logs)
	}
	return found(OK, "%s", have)
}

func (h *Host) hugePages() Finding {
	var free int64
	for _, pool := range h.glob("sys/kernel/mm/hugepages/hugepages-*kB") {
		var kib int64
		if _, err := fmt.Sscanf(path.Base(pool), "hugepages-%dkB", &kib); err == nil {
			pages, _ := h.number(pool + "/free_hugepages")
			free += pages * kib << 10
		}
	}
	if free >= hugeBytes {
		return found(OK, "%d MiB free", free>>20)
	}
	return found(h.forDPDK(), "%d MiB free; only DPDK on a NIC needs them", free>>20).
		advise("sysctl -w vm.nr_hugepages=%d, or give a virtual device --no-huge", hugeBytes/(2<<20))
}

func (h *Host) nics() Finding {
	const ethernet, mellanox = "0x0200", "0x15b3"
	var all, bound, unprotected, misbound []string
	for _, device := range h.glob("sys/bus/pci/devices/*") {
		if !strings.HasPrefix(h.read(device+"/class"), ethernet) {
			continue
		}
		driver := "no driver"
		if link, err := fs.ReadLink(h.Root, device+"/driver"); err == nil {
			driver = path.Base(link)
		}
		name := fmt.Sprintf("%s (%s)", path.Base(device), driver)
		all = append(all, name)
		_, noGroup := fs.Lstat(h.Root, device+"/iommu_group")
		switch {
		case driver == "mlx5_core" || driver == "mlx4_core":
			// DPDK drives these through the kernel's driver.
			bound = append(bound, name)
		case h.read(device+"/vendor") == mellanox:
			misbound = append(misbound, name)
		case driver == "vfio-pci" && noGroup == nil && h.read(device+"/iommu_group/name") != "vfio-noiommu":
			bound = append(bound, name)
		case slices.Contains([]string{"vfio-pci", "igb_uio", "uio_pci_generic"}, driver):
			unprotected = append(unprotected, name)
		}
	}
	const iommu = "turn the IOMMU on, in the firmware and (Intel) with intel_iommu=on on the kernel's command line; then "
	const bind = "modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci ADDRESS, for a NIC that the host does not need"
	switch {
	case len(misbound) > 0:
		return found(h.forDPDK(), "a ConnectX must keep its kernel driver: %s", strings.Join(misbound, ", ")).
			advise("dpdk-devbind.py --bind=mlx5_core ADDRESS (mlx4_core for a ConnectX-3)")
	case len(bound) > 0:
		return found(OK, "ready for DPDK: %s", strings.Join(bound, ", "))
	case len(unprotected) > 0:
		return found(h.forDPDK(), "without an IOMMU, so unable to reach the arena: %s", strings.Join(unprotected, ", ")).advise(iommu + bind)
	case len(all) == 0:
		return found(h.forDPDK(), "no PCI Ethernet device").advise("use kernel UDP, or DPDK with a virtual device such as net_af_xdp")
	}
	f := found(h.forDPDK(), "none is bound for DPDK: %s", strings.Join(all, ", "))
	if len(h.glob("sys/kernel/iommu_groups/*")) == 0 {
		return f.advise(iommu + bind)
	}
	return f.advise(bind)
}

func (h *Host) socketBuffers() Finding {
	const advice = "sysctl -w net.core.rmem_max=%d net.core.wmem_max=%[1]d, or give the replica CAP_NET_ADMIN"
	receive, ok1 := h.number("proc/sys/net/core/rmem_max")
	send, ok2 := h.number("proc/sys/net/core/wmem_max")
	if !ok1 || !ok2 {
		return found(Note, "the limits cannot be read here, as in a container").advise("on the host: "+advice, socketBuffer)
	}
	limits := fmt.Sprintf("up to %d KiB to receive and %d KiB to send", receive>>10, send>>10)
	switch {
	case min(receive, send) >= socketBuffer:
		return found(OK, "%s", limits)
	case h.DPDK:
		return found(Note, "%s; only kernel UDP clients feel it", limits).advise(advice, socketBuffer)
	}
	return found(Warn, "%s, so a burst may be dropped and sent again", limits).advise(advice, socketBuffer)
}
