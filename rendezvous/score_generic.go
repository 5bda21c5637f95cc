//go:build !amd64 || purego

package rendezvous

func fastestKernel() kernel { return kernelGo }

func lowest(k kernel, key uint32, groups []group, scores *[batch]uint32) {
	lowestGo(k, key, groups, scores)
}
