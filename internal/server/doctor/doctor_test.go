package doctor

import (
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/eyewall-io/eyewall/internal/config"
)

// root makes files from path, content, path, content. A content that starts with "../" makes a link.
func root(pairs ...string) fstest.MapFS {
	files := fstest.MapFS{}
	for i := 0; i < len(pairs); i += 2 {
		files[pairs[i]] = &fstest.MapFile{Data: []byte(pairs[i+1] + "\n")}
		if strings.HasPrefix(pairs[i+1], "../") {
			files[pairs[i]] = &fstest.MapFile{Data: []byte(pairs[i+1]), Mode: fs.ModeSymlink}
		}
	}
	return files
}

func TestKernelChecks(t *testing.T) {
	const (
		governor = "sys/devices/system/cpu/cpu3/cpufreq/scaling_governor"
		pools    = "sys/kernel/mm/hugepages/"
		nic      = "sys/bus/pci/devices/0000:03:00.0/"
		group    = "sys/kernel/iommu_groups/7/"
		toGroup  = "../../../../kernel/iommu_groups/7"
		core     = "proc/sys/net/core/"
	)
	onDAX := func(mode config.Durability) func(*Host) Finding {
		return func(h *Host) Finding { return h.daxFolder("/mnt/pmem", mode) }
	}
	onDevice := &config.Replica{Durability: config.Pmem}
	onDevice.NVM = "/dev/dax999.999"
	for _, c := range []struct {
		check   func(*Host) Finding
		host    Host
		verdict Verdict
		text    string
	}{
		{(*Host).cores, Host{Cores: 2, Root: root()}, Warn, "3 cores or more"},
		{(*Host).cores, Host{Cores: 4, Root: root()}, OK, "6 would give"},
		{(*Host).cores, Host{Cores: 8, Root: root(governor, "powersave")}, Warn, "cpupower"},
		{(*Host).cores, Host{Cores: 8, Root: root(governor, "performance")}, OK, "8 usable"},
		{(*Host).hugePages, Host{Root: root()}, Note, "vm.nr_hugepages=128"},
		{(*Host).hugePages, Host{DPDK: true, Root: root(pools+"hugepages-2048kB/free_hugepages", "3")}, Warn, "6 MiB"},
		{(*Host).hugePages, Host{DPDK: true, Root: root(pools+"hugepages-1048576kB/free_hugepages", "1")}, OK, "1024 MiB"},
		{(*Host).nics, Host{Root: root(nic+"class", "0x010802")}, Note, "no PCI Ethernet"},
		{(*Host).nics, Host{DPDK: true, Root: root(nic+"class", "0x020000", nic+"driver", "../ixgbe")}, Warn, "intel_iommu=on"},
		{(*Host).nics, Host{Root: root(nic+"class", "0x020000", nic+"driver", "../ixgbe", group+"type", "DMA")}, Note, "(ixgbe) modprobe"},
		{(*Host).nics, Host{DPDK: true, Root: root(nic+"class", "0x020000", nic+"driver", "../igb_uio")}, Warn, "without an IOMMU"},
		{(*Host).nics, Host{Root: root(nic+"class", "0x020000", nic+"driver", "../vfio-pci", nic+"iommu_group", toGroup, group+"name", "vfio-noiommu")}, Note, "without an IOMMU"},
		{(*Host).nics, Host{Root: root(nic+"class", "0x020000", nic+"driver", "../vfio-pci", nic+"iommu_group", toGroup, group+"type", "DMA")}, OK, "0000:03:00.0"},
		{(*Host).nics, Host{DPDK: true, Root: root(nic+"class", "0x020000", nic+"vendor", "0x15b3", nic+"driver", "../mlx5_core")}, OK, "(mlx5_core)"},
		{(*Host).nics, Host{DPDK: true, Root: root(nic+"class", "0x020000", nic+"vendor", "0x15b3", nic+"driver", "../vfio-pci", nic+"iommu_group", toGroup, group+"type", "DMA")}, Warn, "--bind=mlx5_core"},
		{onDAX(config.Auto), Host{}, OK, "pmem mode works"},
		{onDAX(config.Auto), Host{DPDK: true}, Warn, "auto will pick disk mode ndctl create-namespace --mode=devdax"},
		{onDAX(config.Pmem), Host{DPDK: true}, Warn, "will not start on a NIC"},
		{(*Host).dax, Host{Replica: onDevice, Root: root()}, Fail, "there is no device /dev/dax999.999"},
		{(*Host).socketBuffers, Host{Root: root()}, Note, "cannot be read"},
		{(*Host).socketBuffers, Host{Root: root(core+"rmem_max", "8388608", core+"wmem_max", "212992")}, Warn, "wmem_max=8388608"},
		{(*Host).socketBuffers, Host{Root: root(core+"rmem_max", "8388608", core+"wmem_max", "8388608")}, OK, "8192 KiB"},
	} {
		if f := c.check(&c.host); f.Verdict != c.verdict || !strings.Contains(f.Found+" "+f.Advice, c.text) {
			t.Errorf("got %+v, want %s with %q", f, c.verdict, c.text)
		}
	}
}
