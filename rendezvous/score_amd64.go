//go:build !purego

package rendezvous

import "golang.org/x/sys/cpu"

func fastestKernel() kernel {
	switch {
	// VBMI2 leaves out the early processors that slow their clock for 512-bit products.
	case cpu.X86.HasAVX2 && cpu.X86.HasAVX512F && cpu.X86.HasAVX512VBMI2:
		return kernelAVX512
	case cpu.X86.HasAVX2:
		return kernelAVX2
	}
	return kernelGo
}

// Only the assembly refers to lowestGo, which linters do not see.
var _ = lowestGo

// lowest is lowestGo by way of kernel k. It chooses in assembly, to save a call.
//
//go:noescape
func lowest(k kernel, key uint32, groups []group, scores *[batch]uint32)
