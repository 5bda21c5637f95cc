package record

import (
	"context"
	"errors"
	"fmt"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/replica"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/cluster/internal/witness"
	"github.com/coopcache/coopcache/internal/wire"
)

// Parts are the other parts of the node, as this package needs them.
type Parts struct {
	Run      *run.Run
	Dir      *peers.Directory
	Store    *local.Store
	Follower *witness.Follower
	Restorer *replica.Restorer
	Missed   *replica.Missed
}

// A Keeper hands a node's state from one run to the next.
type Keeper struct {
	Parts
	Scribe *Scribe // nil if the store keeps no notes
}

// Load carries on from the last run if it can. Call it before the node runs.
func (k *Keeper) Load(ctx context.Context) {
	r, recordErr := k.takeRecord(ctx)
	f, version, fileErr := k.readFile(ctx)
	switch {
	case recordErr == nil:
		// The file is of the same run, unless the first release has had the store since.
		if fileErr == nil && f.Closed && f.Journal.End() == r.Journal.End() {
			r.Journal.Ancestors = f.Journal.Ancestors
			k.resume(f.Checkpoint)
		}
		k.Run.Versions.Observe(r.Version)
		k.Store.Resume(r.Journal, r.Admitted)
		k.Follower.Resume(r.Position, false)
		return
	case fileErr == nil:
		if fileErr = k.recover(ctx, f, version); fileErr == nil {
			return
		}
	}
	if !k.Store.Empty(ctx) {
		k.Store.Suspect.Store(true)
		k.Run.Log.Warn("array node finds objects in its store but no record of a clean Close, so it serves none of them and restores from its peers",
			"record", recordErr, "journal", fileErr)
	}
}

// takeRecord returns the record of a clean Close, if there is a sound one and it can be removed.
func (k *Keeper) takeRecord(ctx context.Context) (Record, error) {
	store, key := k.Store.Store, Key(k.Run.ID)
	obj, err := store.Get(ctx, key)
	if err == nil {
		err = store.Delete(ctx, key)
	}
	if err != nil {
		return Record{}, err
	}
	return Decode(obj.Value)
}

func (k *Keeper) readFile(ctx context.Context) (f File, version uint64, err error) {
	if k.Scribe == nil {
		return f, 0, errors.New("only a disk store can keep one")
	}
	b, err := k.Scribe.notes.ReadNote(ctx, journalNote)
	if err != nil {
		return f, 0, err
	}
	if len(b) == 0 {
		k.Scribe.state = absent
		return f, 0, coopcache.ErrNotFound
	}
	if f, version, err = ReadFile(b); err == nil && f.Member != k.Run.ID {
		err = fmt.Errorf("it is that of the member %q", f.Member)
	}
	return f, version, err
}

// recover carries on from a run that was killed.
func (k *Keeper) recover(ctx context.Context, f File, version uint64) error {
	// The block that holds an entry also says if its key was still being deleted.
	if err := k.deleteAll(ctx, f.Unsettled); err != nil {
		return err
	}
	// A closed file with no record beside it may have been followed by a run that kept none.
	// Then, as after damage, its position holds but its journal must not pass for complete.
	j := f.Journal.Successor(k.Run.NextID(), !f.Damaged && !f.Closed)
	var admitted local.Admitted
	if b, err := k.Scribe.notes.ReadNote(ctx, admittedNote); err == nil {
		payload, _, _ := unseal(b)
		if in := wire.NewReader(payload); len(payload) > 0 {
			admitted = readAdmitted(&in)
		}
	}
	k.Run.Versions.Observe(version)
	k.Store.Resume(j, admitted)
	k.Follower.Resume(f.Position, true)
	k.resume(f.Checkpoint)
	k.Run.Log.Info("array node was not closed, and catches up from the journal on its disk")
	return nil
}

func (k *Keeper) resume(c Checkpoint) {
	k.Dir.Adopt(c.Roster)
	k.Dir.SetSize(c.Size)
	k.Store.Suspect.Store(c.Layout == 0)
	k.Restorer.Resume(c.Layout)
	k.Missed.Resume(c.Owed)
}

func (k *Keeper) deleteAll(ctx context.Context, keys []string) error {
	for _, key := range keys {
		if err := k.Store.Store.Delete(ctx, key); err != nil {
			return err
		}
	}
	return nil
}

// Save leaves the record of a node that has closed, unless it never had a good round.
func (k *Keeper) Save(ctx context.Context) error {
	position, ok := k.Follower.Position()
	if !ok {
		return nil
	}
	if k.Scribe != nil {
		k.Scribe.write(ctx, true)
	}
	j, unsettled := k.Store.Snapshot(coopcache.MaxValueSize / 2)
	r := Record{k.Run.Versions.Next(), k.Store.Admitted(), position, j}
	err := k.deleteAll(ctx, unsettled)
	if err == nil {
		err = k.Store.Store.Put(ctx, Key(k.Run.ID), coopcache.Object{Value: r.Encode(k.Run.Now()), Version: k.Run.Versions.Next()})
	}
	if err != nil {
		return fmt.Errorf("cluster: the next run cannot serve what the store holds; close a node before its store: %w", err)
	}
	return nil
}
