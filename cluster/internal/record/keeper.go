package record

import (
	"context"
	"errors"
	"fmt"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/cluster/internal/witness"
)

// A Keeper saves and loads a node's record.
type Keeper struct {
	Run      *run.Run
	Store    *local.Store
	Follower *witness.Follower
}

// Load takes up the record, if there is a sound one and it can be removed.
func (k *Keeper) Load(ctx context.Context) {
	store, key := k.Store.Store, Key(k.Run.ID)
	obj, err := store.Get(ctx, key)
	if errors.Is(err, coopcache.ErrNotFound) {
		for range k.Store.Keys() {
			k.Run.Log.Warn("array node finds objects in its store but no record of a clean Close, so it serves none of them and restores from its peers")
			break
		}
		return
	}
	if err == nil {
		err = store.Delete(ctx, key)
	}
	var r Record
	if err == nil {
		r, err = Decode(obj.Value)
	}
	if err != nil {
		k.Run.Log.Warn("array node cannot use the record of its last run, and drops its copies", "error", err)
		return
	}
	k.Run.Versions.Observe(r.Version)
	k.Store.Resume(r.Journal, r.Admitted)
	k.Follower.Resume(r.Position)
}

// Save leaves the record of a node that has closed, unless it never had a good round.
func (k *Keeper) Save(ctx context.Context) error {
	position, ok := k.Follower.Position()
	if !ok {
		return nil
	}
	held := k.Store.Snapshot(coopcache.MaxValueSize / 2)
	r := Record{k.Run.Versions.Next(), held.Admitted, position, held.Journal}
	var err error
	for i := 0; i < len(held.Unsettled) && err == nil; i++ {
		err = k.Store.Store.Delete(ctx, held.Unsettled[i])
	}
	if err == nil {
		err = k.Store.Store.Put(ctx, Key(k.Run.ID), coopcache.Object{Value: r.Encode(k.Run.Now()), Version: k.Run.Versions.Next()})
	}
	if err != nil {
		return fmt.Errorf("cluster: the next run cannot serve what the store holds; close a node before its store: %w", err)
	}
	return nil
}
