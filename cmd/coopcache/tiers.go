package main

import (
	"log/slog"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// tiers is where a proxy keeps its objects. A part that is not in use is nil.
type tiers struct {
	top       coopcache.Cache
	memory    *store.Memory
	disk      *disk.Store
	backup    *backupicp.Tier
	transport *transport.TCP
}

func openTiers(f serveFlags, logger *slog.Logger, open *closers) (t tiers, err error) {
	var lower []store.Tier
	memory := int64(f.memory)
	if f.disk.dir != "" {
		buffer := memory / 4
		if t.disk, err = f.disk.open(buffer, disk.Static, logger); err != nil {
			return t, err
		}
		open.add(t.disk)
		lower, memory = append(lower, store.Tier{Store: t.disk, WriteThrough: true}), memory-buffer
	}
	if len(f.backup) > 0 {
		if t.transport, err = f.peers.listen("", logger); err != nil {
			return t, err
		}
		open.add(t.transport)
		if t.backup, err = backupicp.NewTier(backupicp.TierConfig{Transport: t.transport, Entries: f.backup, Logger: logger}); err != nil {
			return t, err
		}
		open.add(t.backup)
		lower = append(lower, store.Tier{Store: t.backup})
	}
	if t.memory, err = store.NewMemory(store.Config{MaxBytes: memory, Tiers: lower}); err != nil {
		return t, err
	}
	open.add(t.memory)
	t.top = t.memory
	return t, nil
}
