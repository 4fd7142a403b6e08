package nvm

import (
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCPUIDAgreesWithTheKernel(t *testing.T) {
	info, err := os.ReadFile("/proc/cpuinfo")
	must(t, err)
	flags := strings.Fields(string(info))
	want := slices.DeleteFunc([]instruction{useCLWB, useCLFLUSHOPT, useCLFLUSH}, func(i instruction) bool { return !slices.Contains(flags, i.String()) })
	if got := instructions(); !slices.Equal(got, want) || CPU() != Persister(want[0]) {
		t.Fatalf("found %v, and the kernel lists %v", got, want)
	}
}

// A flush faults like a load, so guard pages show which lines it reaches.
func TestFlushReachesExactlyItsLines(t *testing.T) {
	mem, err := unix.Mmap(-1, 0, 3*pageSize, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	must(t, err)
	defer func() { must(t, unix.Munmap(mem)) }()
	must(t, unix.Mprotect(mem[pageSize:2*pageSize], unix.PROT_READ|unix.PROT_WRITE))
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	faults := func(p Persister, b []byte) (faulted bool) {
		defer func() { faulted = recover() != nil }()
		p.Flush(b)
		p.Fence()
		return false
	}
	for _, p := range instructions() {
		if faults(p, mem[pageSize:2*pageSize]) || faults(p, mem[2*pageSize-70:2*pageSize]) || faults(p, mem[:0]) {
			t.Errorf("%v reaches past its bytes", p)
		}
		if !faults(p, mem[pageSize-1:pageSize+1]) || !faults(p, mem[2*pageSize-70:2*pageSize+1]) {
			t.Errorf("%v misses its first or last line", p)
		}
	}
}
