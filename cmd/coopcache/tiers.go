package main

import (
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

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

// openTiers stacks the stores, and sets p.top.
func (p *proxy) openTiers(f *serveFlags) (err error) {
	memory := divideMemory(f)
	var lower []store.Tier
	if f.disk.dir != "" {
		files, err := p.openDisk(f.disk, memory.diskBuffer, disk.Static)
		if err != nil {
			return err
		}
		lower = append(lower, store.Tier{Store: files, WriteThrough: true})
	}
	var end *transport.TCP
	if len(f.backup) > 0 || f.array.enabled() {
		if end, err = p.openTransport(&f.peers, f.array.peerListen); err != nil {
			return err
		}
	}
	if len(f.backup) > 0 {
		backup, err := backupicp.NewTier(backupicp.TierConfig{Transport: end, Entries: f.backup, Logger: p.logger})
		if err != nil {
			return err
		}
		p.open.add(backup)
		watch(p.readout, "backup", backup.Stats)
		lower = append(lower, store.Tier{Store: backup})
	}
	if p.top, err = p.openMemory(store.Config{MaxBytes: memory.objects, Tiers: lower}); err != nil || !f.array.enabled() {
		return err
	}
	return p.joinArray(f, end, memory.hotCopies)
}

func (s *service) openMemory(cfg store.Config) (*store.Memory, error) {
	memory, err := store.NewMemory(cfg)
	if err != nil {
		return nil, err
	}
	s.open.add(memory)
	watch(s.readout, "memory", memory.Stats)
	return memory, nil
}
