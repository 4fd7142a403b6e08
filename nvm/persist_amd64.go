package nvm

import "unsafe"

// CPU returns the Persister that uses this processor's best flush instruction:
// clwb, clflushopt or clflush. Its String method names it.
func CPU() Persister { return instructions()[0] }

type instruction uint8

const (
	useCLWB instruction = iota
	useCLFLUSHOPT
	useCLFLUSH
)

// instructions lists what the processor has, best first.
func instructions() []instruction {
	const featureLeaf, clflushoptBit, clwbBit = 7, 1 << 23, 1 << 24
	var have []instruction
	if highest, _ := cpuid(0); highest >= featureLeaf {
		_, features := cpuid(featureLeaf)
		if features&clwbBit != 0 {
			have = append(have, useCLWB)
		}
		if features&clflushoptBit != 0 {
			have = append(have, useCLFLUSHOPT)
		}
	}
	return append(have, useCLFLUSH)
}

func (i instruction) String() string { return [...]string{"clwb", "clflushopt", "clflush"}[i] }

func (i instruction) Flush(b []byte) {
	if len(b) == 0 {
		return
	}
	switch p := unsafe.SliceData(b); i {
	case useCLWB:
		clwb(p, len(b))
	case useCLFLUSHOPT:
		clflushopt(p, len(b))
	case useCLFLUSH:
		clflush(p, len(b))
	}
}

func (instruction) Fence() { sfence() }

func cpuid(leaf uint32) (eax, ebx uint32)

//go:noescape
func clwb(p *byte, n int)

//go:noescape
func clflushopt(p *byte, n int)

//go:noescape
func clflush(p *byte, n int)

func sfence()
