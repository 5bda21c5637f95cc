package cluster

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// A node that closes leaves a record in its store: its journal, and how far it has
// read the witnesses'. The next run removes the record and carries on from there,
// as if it had been frozen. Without one it vouches for nothing in the store.

const (
	recordPrefix  = "\x00coopcache/array/"
	recordVersion = 1
)

func (n *Node) saveRecord(ctx context.Context) error {
	n.mu.Lock()
	unsettled := slices.Sorted(maps.Keys(n.active))
	var record []byte
	if n.synced.former != nil {
		record = n.encodeRecordLocked()
	}
	n.mu.Unlock()
	if record == nil {
		return nil
	}
	for _, key := range unsettled {
		if err := n.store.Delete(ctx, key); err != nil {
			return unsaved(err)
		}
	}
	if err := n.store.Put(ctx, n.recordKey, coopcache.Object{Value: record, Version: n.nextVersion()}); err != nil {
		return unsaved(err)
	}
	return nil
}

func unsaved(err error) error {
	return fmt.Errorf("cluster: the next run cannot serve what the store holds; close a node before its store: %w", err)
}

func (n *Node) encodeRecordLocked() []byte {
	j, now := &n.journal, n.now()
	b := []byte{recordVersion}
	numbers := func(values ...uint64) {
		for _, v := range values {
			b = binary.AppendUvarint(b, v)
		}
	}
	numbers(n.nextVersion(), n.admittedFloor, uint64(len(n.admitted)))
	for _, hash := range slices.Sorted(maps.Keys(n.admitted)) {
		numbers(hash, n.admitted[hash])
	}
	numbers(uint64(len(n.synced.cursors)))
	for _, id := range slices.Sorted(maps.Keys(n.synced.cursors)) {
		b = wire.AppendString(b, id)
		numbers(n.synced.cursors[id].journal, n.synced.cursors[id].number)
	}
	former := stillThere(n.view.Load(), n.synced.former)
	numbers(uint64(len(former)))
	for _, p := range former {
		b = wire.AppendString(wire.AppendString(b, p.id), p.addr)
	}
	for j.bytes > coopcache.MaxValueSize/2 {
		j.dropFirst()
	}
	numbers(j.id, j.first, j.floor, j.lost, uint64(now-j.lostAt), uint64(now-j.forgotAt), uint64(len(j.entries)))
	for _, e := range j.entries {
		b = wire.AppendBool(wire.AppendBool(appendWrite(b, e.write), e.direct), e.stuck)
		numbers(e.floor, uint64(now-e.at))
	}
	return b
}

// loadRecord takes up the record, if there is a sound one and it can be removed.
func (n *Node) loadRecord(ctx context.Context) {
	obj, err := n.store.Get(ctx, n.recordKey)
	if errors.Is(err, coopcache.ErrNotFound) {
		for range n.storedKeys() {
			n.logger.Warn("array node finds objects in its store but no record of a clean Close, so it serves none of them and restores from its peers")
			break
		}
		return
	}
	if err == nil {
		err = n.store.Delete(ctx, n.recordKey)
	}
	if err == nil {
		err = n.decodeRecord(obj.Value)
	}
	if err != nil {
		n.logger.Warn("array node cannot use the record of its last run, and drops its copies", "error", err)
	}
}

// decodeRecord changes nothing unless it succeeds. The time that the node was
// stopped counts as none, which makes each write look as recent as it can be.
func (n *Node) decodeRecord(record []byte) error {
	r := wire.NewReader(record)
	if v := r.Byte(); v != recordVersion {
		r.Fail(fmt.Sprintf("record version %d, want %d", v, recordVersion))
	}
	clock, admittedFloor := r.Uvarint(), r.Uvarint()
	admitted := map[uint64]uint64{}
	for i := r.Count(maxAdmitted); i > 0 && r.Err() == nil; i-- {
		hash := r.Uvarint()
		admitted[hash] = r.Uvarint()
	}
	s := syncState{cursors: map[string]cursor{}, former: []*peer{}, goodAt: never, emptyAt: never}
	for i := r.Count(r.Len()); i > 0 && r.Err() == nil; i-- {
		id := r.String(r.Len())
		s.cursors[id] = cursor{r.Uvarint(), r.Uvarint()}
	}
	for i := r.Count(maxWitnesses); i > 0; i-- {
		p := newPeer(r.String(r.Len()), r.String(r.Len()))
		if p.id == n.self.id {
			p = n.self
		}
		s.former = append(s.former, p)
	}
	j := newJournal(r.Uvarint(), n.cfg.MaxJournalBytes, n.cfg.writeWindow())
	j.first, j.floor, j.lost = r.Uvarint(), r.Uvarint(), r.Uvarint()
	j.lostAt, j.forgotAt = -readDuration(&r), -readDuration(&r)
	if j.first == 0 || j.first >= maxVersion {
		r.Fail("the journal's first number is out of range")
	}
	for i := r.Count(r.Len()); i > 0 && r.Err() == nil; i-- {
		j.append(entry{write: readWrite(&r), direct: r.Bool(), stuck: r.Bool(), floor: r.Uvarint(), at: -readDuration(&r)})
	}
	if err := r.Finish(); err != nil {
		return err
	}
	n.versions.Observe(clock)
	n.journal, n.synced, n.admitted, n.admittedFloor = j, s, admitted, admittedFloor
	n.hasStored.Store(true)
	return nil
}
