package main

import (
	"fmt"
	"io/fs"
	"path"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/sim"
)

// A keyGauge estimates what a trace will take in memory from one key in a thousand. A merge
// reads everything before the workload sees any of it, and would otherwise fill the disk first.
type keyGauge struct {
	limit, bytes int64
	seen         map[uint64]bool
}

func (g *keyGauge) add(key string) error {
	const oneIn, perObject, enough = 1024, 160, 100
	hash := xxh3.HashString(key)
	if hash%oneIn != 0 || g.seen[hash] {
		return nil
	}
	if g.seen == nil {
		g.seen = map[uint64]bool{}
	}
	g.seen[hash] = true
	// It errs on the side of going on, since the workload will count exactly.
	if g.bytes += oneIn * int64(len(key)+perObject); len(g.seen) < enough || g.bytes/3*2 < g.limit {
		return nil
	}
	return fmt.Errorf("%w: it has about %s objects so far, which need over %s", sim.ErrMemory, humanize.Comma(int64(len(g.seen))*oneIn), humanize.IBytes(uint64(g.limit)))
}

// usableMemory returns the least of the machine's memory and the limits on this process,
// as Linux shows them under root. Elsewhere it knows only GOMEMLIMIT, and assumes a common machine.
func usableMemory(root fs.FS) int64 {
	least := int64(16 << 30)
	if kib, ok := numberAfter(root, "proc/meminfo", "MemTotal:"); ok {
		least = kib << 10
	}
	least = min(least, debug.SetMemoryLimit(-1))
	limit := func(file, label string, used int64) {
		if n, ok := numberAfter(root, file, label); ok {
			least = min(least, max(n-used, 2))
		}
	}
	mappedKiB, _ := numberAfter(root, "proc/self/status", "VmSize:")
	limit("proc/self/limits", "Max address space", mappedKiB<<10)
	limit("proc/self/limits", "Max data size", 0)
	limit("sys/fs/cgroup/memory/memory.limit_in_bytes", "", 0)

	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // without it, only the top group is read
	_, group, _ := strings.Cut(string(groups), "0::")
	for group = path.Clean("/" + strings.TrimSpace(group)); ; group = path.Dir(group) {
		if limit(path.Join("sys/fs/cgroup", group, "memory.max"), "", 0); group == "/" {
			return least
		}
	}
}

// numberAfter returns the number that follows a label in a file, if there is one.
func numberAfter(root fs.FS, file, label string) (int64, bool) {
	text, err := fs.ReadFile(root, file)
	_, rest, found := strings.Cut(string(text), label)
	words := strings.Fields(rest)
	if err != nil || !found || len(words) == 0 {
		return 0, false
	}
	n, err := strconv.ParseInt(words[0], 10, 64)
	return n, err == nil
}
