//go:build gc && !purego

package ticks

// counter returns the time stamp counter.
func counter() uint64

func cpuid(leaf uint32) (eax, edx uint32)

// steady reports whether the counter keeps one rate in every power state.
func steady() bool {
	const highestLeaf, powerLeaf, invariantTSC = 0x80000000, 0x80000007, 1 << 8
	if highest, _ := cpuid(highestLeaf); highest < powerLeaf {
		return false
	}
	_, features := cpuid(powerLeaf)
	return features&invariantTSC != 0
}
