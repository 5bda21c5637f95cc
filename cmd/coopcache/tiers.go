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
	array     *arrayMember
	memory    *store.Memory
	disk      *disk.Store
	backup    *backupicp.Tier
	transport *transport.TCP
}

// A budget divides -memory.
type budget struct{ objects, diskBuffer, hotCopies int64 }

func divideMemory(f *serveFlags) (b budget) {
	total := int64(f.memory)
	if f.disk.dir != "" {
		b.diskBuffer = total / 4
	}
	if f.array.enabled() {
		b.hotCopies = total / 8
	}
	b.objects = total - b.diskBuffer - b.hotCopies
	return b
}

func openTiers(f *serveFlags, logger *slog.Logger, open *closers) (t tiers, err error) {
	memory := divideMemory(f)
	var lower []store.Tier
	if f.disk.dir != "" {
		if t.disk, err = f.disk.open(memory.diskBuffer, disk.Static, logger); err != nil {
			return t, err
		}
		open.add(t.disk)
		lower = append(lower, store.Tier{Store: t.disk, WriteThrough: true})
	}
	if len(f.backup) > 0 || f.array.enabled() {
		if t.transport, err = f.peers.listen(f.array.peerListen, logger); err != nil {
			return t, err
		}
		open.add(t.transport)
	}
	if len(f.backup) > 0 {
		if t.backup, err = backupicp.NewTier(backupicp.TierConfig{Transport: t.transport, Entries: f.backup, Logger: logger}); err != nil {
			return t, err
		}
		open.add(t.backup)
		lower = append(lower, store.Tier{Store: t.backup})
	}
	if t.memory, err = store.NewMemory(store.Config{MaxBytes: memory.objects, Tiers: lower}); err != nil {
		return t, err
	}
	open.add(t.memory)
	t.top = t.memory
	if f.array.enabled() {
		if t.array, err = joinArray(f, t.transport, t.memory, memory.hotCopies, logger); err != nil {
			return t, err
		}
		open.add(t.array)
		t.top = t.array.Node
	}
	return t, nil
}
