package cluster

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/record"
	"github.com/coopcache/coopcache/cluster/internal/witness"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

// A drive is a member's disk. A kill ends the store that has it open, with nothing more written.
type drive struct {
	*disk.Store
	killed atomic.Bool
	notes  func(name string, data []byte) error // if set, it may fail a change of a note
}

var errKilled = errors.New("the process is dead")

func (d *drive) refuse(name string, data []byte) error {
	if d.killed.Load() {
		return errKilled
	} else if d.notes != nil {
		return d.notes(name, data)
	}
	return nil
}

func (d *drive) WriteNote(ctx context.Context, name string, data []byte) error {
	if err := d.refuse(name, data); err != nil {
		return err
	}
	return d.Store.WriteNote(ctx, name, data)
}

func (d *drive) AppendNote(ctx context.Context, name string, data []byte) error {
	if err := d.refuse(name, data); err != nil {
		return err
	}
	return d.Store.AppendNote(ctx, name, data)
}

// drives gives each member memory over a disk that outlives it.
type drives struct {
	byID  map[string]*drive
	notes func(id, name string, data []byte) error
}

func (ds *drives) tune(c *Config) {
	if c.Transport.Addr() == "client" {
		return
	}
	id := c.Transport.Addr()
	d := new(drive)
	if old := ds.byID[id]; old != nil {
		old.killed.Store(true)
		d.Store = old.Store
	} else {
		d.Store, _ = disk.Open(disk.Config{InMemory: true, Manual: true, MaxMemoryBytes: 16 << 10, ClusterBytes: 4 << 10})
	}
	if ds.byID == nil {
		ds.byID = map[string]*drive{}
	}
	if ds.byID[id] = d; ds.notes != nil {
		d.notes = func(name string, data []byte) error { return ds.notes(id, name, data) }
	}
	c.Store, _ = store.NewMemory(store.Config{Tiers: []store.TierConfig{{Store: d, WriteThrough: true}}})
	c.MaxHotBytes = -1
}

func (a *array) restart(ids ...string) {
	for _, id := range ids {
		a.start(id)
	}
	a.settle()
}

func TestKilledMembersKeepTheirDisksAndUndoNoWrite(t *testing.T) {
	for _, waves := range cases([]string{"a"}, []string{"ab"}, []string{"abc"}, []string{"a", "b", "c"}, []string{"a", "bc"}) {
		for _, backwards := range []bool{false, true} {
			inArray(t, 3, new(drives).tune, func(a *array) {
				a.fill()
				key := a.keyOf("a", "b")
				a.spreadOld(key)
				var killed []string
				for i, wave := range waves {
					if i == min(1, len(waves)-1) { // the last wave follows the write at once
						a.must(a.node("c").Delete(a.Context(), key))
					}
					for _, id := range wave {
						killed = append(killed, string(id))
						a.kill(string(id))
					}
				}
				if pass(time.Hour); backwards {
					slices.Reverse(killed)
				}
				for _, id := range killed {
					a.start(id, skewBy(-2*time.Hour))
					a.wantValue(key, "", a.ids()...)
					pass(3 * time.Second)
				}
				a.settle()
				a.wantValue(key, "", a.ids()...)
				a.wantAllHit(fmt.Sprint("after the kills of ", waves), a.ids()...)
				a.wantNoReset()
				if restored := a.sum(func(s Stats) int64 { return s.Restored }); restored != 0 {
					a.Errorf("after the kills of %q, %d objects had to be restored", waves, restored)
				}
			})
		}
	}
}

func TestWriteAfterAQuickRestartWaitsOnlyIfTooFewWitnessesKnowTheClients(t *testing.T) {
	for _, killed := range [][]string{{"a"}, {"a", "b", "c"}} {
		inArray(t, 3, new(drives).tune, func(a *array) {
			a.start("client", asClient)
			a.spreadOld("k")
			for _, id := range killed {
				a.kill(id)
			}
			for _, id := range killed {
				a.start(id)
			}
			took := timed(func() { a.must(a.node("a").Delete(a.Context(), "k")) })
			if a.wantValue("k", "", a.ids()...); len(killed) == 1 && took > 100*time.Millisecond {
				a.Errorf("after one kill the write took %v", took)
			}
		})
	}
}

func TestJournalIsFollowedAcrossManyKillsAndRewrites(t *testing.T) {
	inArray(t, 3, new(drives).tune, func(a *array) {
		a.fill()
		key := a.keyOf("a", "b")
		a.spreadOld(key)
		a.kill("a")
		a.must(a.node("c").Delete(a.Context(), key))
		for round := range 4 {
			for i := range 80 {
				a.must(a.node("b").Delete(a.Context(), fmt.Sprint(round, i, strings.Repeat("k", 16_000))))
			}
			if a.kill("b"); round == 2 {
				a.stop("c")
			} else {
				a.kill("c")
			}
			a.restart("b", "c")
		}
		a.restart("a")
		a.wantValue(key, "", a.ids()...)
		a.wantNoReset()
	})
}

func TestJournalThatMayLackAWriteIsNotTrusted(t *testing.T) {
	full := errors.New("no space left")
	for _, fault := range []string{"damaged", "full"} {
		var failing atomic.Bool
		ds := &drives{notes: func(_, _ string, data []byte) error {
			if failing.Load() && len(data) > 0 {
				return full
			}
			return nil
		}}
		inArray(t, 3, ds.tune, func(a *array) {
			key := a.keyOf("a", "b")
			a.spreadOld(key)
			a.kill("a")
			pass(5 * time.Second)
			before := map[string]int{}
			for _, id := range a.ids() {
				b, _ := ds.byID[id].ReadNote(a.Context(), "array-journal")
				before[id] = len(b)
			}
			failing.Store(fault == "full")
			a.must(a.node("c").Delete(a.Context(), key))
			for _, id := range a.ids() {
				if a.kill(id); fault == "damaged" {
					b, _ := ds.byID[id].ReadNote(a.Context(), "array-journal")
					b[before[id]+3] ^= 1
					a.must(ds.byID[id].WriteNote(a.Context(), "array-journal", b))
				}
			}
			failing.Store(false)
			a.restart("a", "b", "c")
			pass(30 * time.Second)
			a.wantValue(key, "", a.ids()...)
			if resets := a.node("a").Stats().Resets; resets != 1 {
				a.Errorf("%s: a dropped its copies %d times, want once", fault, resets)
			}
		})
	}
}

func TestBlockThatAKillCutShortCostsNothingNowOrAtTheNextKill(t *testing.T) {
	ds := new(drives)
	inArray(t, 3, ds.tune, func(a *array) {
		a.fill()
		for _, kept := range []int{3, 20} {
			key := a.keyOf("a", "b")
			a.spreadOld(key)
			a.kill("a")
			a.must(a.node("c").Delete(a.Context(), key))
			for _, id := range a.ids() {
				a.kill(id)
				a.must(ds.byID[id].AppendNote(a.Context(), "array-journal", (&record.Block{Version: 1 << 62}).Next()[:kept]))
			}
			a.restart("a", "b", "c")
			a.wantValue(key, "", a.ids()...)
			a.wantNoReset()
		}
	})
}

func TestWitnessWhoseDiskTakesNoChangeDoesNotCountOrDelayWrites(t *testing.T) {
	var broken atomic.Value
	broken.Store("")
	ds := &drives{notes: func(id, _ string, _ []byte) error {
		if strings.Contains(broken.Load().(string), id) {
			return errors.New("read-only file system")
		}
		return nil
	}}
	inArray(t, 3, ds.tune, func(a *array) {
		broken.Store("c")
		if took := timed(func() { a.must(a.node("a").Delete(a.Context(), "k")) }); took > 10*time.Millisecond {
			a.Errorf("the write took %v", took)
		}
		broken.Store("bc")
		if err := a.node("a").Delete(a.Context(), "k"); !errors.Is(err, ErrCutOff) {
			a.Errorf("with one witness of three on record: %v", err)
		}
	})
}

func TestRestoredCopiesOutlastAKill(t *testing.T) {
	inArray(t, 2, new(drives).tune, func(a *array) {
		a.fill()
		a.join("c")
		a.settle()
		pass(3 * time.Second)
		restored := a.node("c").Stats().Restored
		a.kill("c")
		a.restart("c")
		if again := a.node("c").Stats().Restored; restored == 0 || again != 0 {
			a.Errorf("it restored %d objects, and after a kill %d again", restored, again)
		}
	})
}

func FuzzJournalFileIsReadOrRefused(f *testing.F) {
	block := record.Block{Entries: []journal.Entry{{Write: protocol.Write{Key: "k", ID: 1}}}}
	first := block.First("a", journal.Empty(7))
	f.Add(first[8:len(first)-4], block.Next())
	f.Fuzz(func(t *testing.T, payload, rest []byte) {
		var b []byte
		for _, field := range [][]byte{binary.BigEndian.AppendUint32(nil, uint32(len(payload))), payload} {
			b = binary.BigEndian.AppendUint32(append(b, field...), crc32.Checksum(field, crc32.MakeTable(crc32.Castagnoli)))
		}
		if file, _, err := record.ReadFile(append(b, rest...)); err == nil {
			j := journal.New(file.Journal.Successor(8, true), 1000, time.Second)
			if x := j.Since(file.Journal.End(), journal.Never); !x.Gap && len(x.Writes) > 0 {
				t.Errorf("writes follow the end: %+v", x)
			}
		}
	})
}

func TestJournalFileKeepsItsBytes(t *testing.T) {
	const golden = `0000002f 36c9f93d   01 0161 0c 0d 0a 0e 01 0f0c
		64 02 07 01 016b0304 01 05   06 03 0b 010175   02 000100 01620809 01 0162 0162   01 010163   010162 00   0003244d
		00000025 5d2bd105   64 02 07 01 016b0304 01 05   06 03 0b 010175   02 000100 01620809 01 0162 0162   01 010163   010162 00   a3c62586`
	block := record.Block{
		Now: 100, Version: 2, Entries: []journal.Entry{{Write: protocol.Write{Key: "k", ID: 3, Version: 4}, Direct: true, At: 95}},
		Checkpoint: record.Checkpoint{
			Marks:    local.Marks{Floor: 6, ForgotAt: 93, Unsettled: []string{"u"}},
			Position: witness.Position{Cursors: map[string]protocol.Cursor{"b": {Journal: 8, Number: 9}}, Former: Addrs("b"), Epoch: 1},
			Roster:   protocol.Roster{Epoch: 1, Retired: []string{"c"}}, Size: 3, Layout: 11, Owed: []string{"b"},
		},
	}
	b := append(block.First("a", journal.State{ID: 12, First: 13, Lost: 10, LostAt: 86, Ancestors: []protocol.Cursor{{Journal: 15, Number: 12}}}), block.Next()...)
	if !bytes.Equal(b, goldenBytes(t, golden)) {
		t.Errorf("encoded %x", b)
	}
	file, version, err := record.ReadFile(b)
	if err != nil || version != 2 || !reflect.DeepEqual(file.Checkpoint, block.Checkpoint) || file.Journal.End().Number != 14 || file.Journal.Entries[1].At != -5 {
		t.Errorf("decoded %+v, %d, %v", file, version, err)
	}
}
