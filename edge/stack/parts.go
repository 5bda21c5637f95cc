package stack

import (
	"cmp"
	"log/slog"
	"slices"

	"github.com/coopcache/coopcache/edge/internal/closers"
	"github.com/coopcache/coopcache/store"
)

// A Part is one store or port in use, such as "memory", "disk" or "array".
type Part struct {
	Name string

	// Stats returns the Stats struct of the part's own package.
	Stats func() any
}

// An assembly is what a [Stack] and a [Station] have opened.
type assembly struct {
	logger *slog.Logger
	open   closers.List
	parts  []Part
}

func (a *assembly) setLogger(logger *slog.Logger) { a.logger = cmp.Or(logger, slog.Default()) }

// watch lists a part.
func watch[S any](a *assembly, name string, stats func() S) {
	a.parts = append(a.parts, Part{name, func() any { return stats() }})
}

func (a *assembly) listParts() []Part { return slices.Clone(a.parts) }

func (a *assembly) openMemory(cfg store.Config) (*store.Memory, error) {
	memory, err := store.NewMemory(cfg)
	if err != nil {
		return nil, err
	}
	a.open.Add(memory)
	watch(a, "memory", memory.Stats)
	return memory, nil
}
