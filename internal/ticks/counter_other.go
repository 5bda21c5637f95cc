//go:build !amd64 || !gc || purego

package ticks

func counter() uint64 { return 0 }

func steady() bool { return false }
