package main

import (
	"fmt"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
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
	var lower []store.TierConfig
	var clusters cluster.GroupedStore
	if f.disk.dir != "" {
		files, err := p.openDisk(f.disk, memory.diskBuffer, disk.Static)
		if err != nil {
			return err
		}
		lower, clusters = append(lower, store.TierConfig{Store: files, WriteThrough: true}), files
	}
	var end *transport.TCP
	if len(f.backup) > 0 && f.backupSecretFile == "" || f.array.enabled() {
		if end, err = p.openTransport("transport", &f.peers, f.array.peerListen); err != nil {
			return err
		}
	}
	if len(f.backup) > 0 {
		backup, err := p.openBackup(f, end)
		if err != nil {
			return err
		}
		lower = append(lower, store.TierConfig{Store: backup})
	}
	if p.top, err = p.openMemory(store.Config{MaxBytes: memory.objects, Tiers: lower}); err != nil || !f.array.enabled() {
		return err
	}
	return p.joinArray(f, end, memory.hotCopies, clusters)
}

// openBackup reaches the stations by end, unless they have a secret of their own.
func (p *proxy) openBackup(f *serveFlags, end *transport.TCP) (backup *backupicp.Tier, err error) {
	if f.backupSecretFile != "" {
		if end, err = p.openTransport("backup_transport", &peerFlags{secretFile: f.backupSecretFile}, ""); err != nil {
			return nil, fmt.Errorf("-backup-secret-file: %w", err)
		}
	} else if f.array.enabled() && f.peers.secretFile != "" {
		p.logger.Warn("the stations have the array's secret, so any of them could join it; give them another with -backup-secret-file")
	}
	if backup, err = backupicp.NewTier(backupicp.TierConfig{Transport: end, Entries: f.backup, Logger: p.logger}); err != nil {
		return nil, err
	}
	p.open.add(backup)
	watch(p.readout, "backup", backup.Stats)
	return backup, nil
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
