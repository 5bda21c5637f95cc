package read

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/loop"
)

// A batchFetch is one call of FetchMany. It goes in rounds of three steps:
//
//  1. It asks the owners for its keys. They give it the hits and the free leases at once.
//  2. It loads the keys of its leases, and ends those leases.
//  3. It waits for the leases that others hold.
//
// So it never waits with a lease in hand, and no two batches can wait for each other.
// Only a key whose lease ended with nothing for its waiters needs another round.
type batchFetch struct {
	*Reader
	load coopcache.BatchLoader

	waits    int
	deadline time.Duration // for all its waits
}

// A filling is a lease that a batch holds.
type filling struct {
	recent []protocol.Write
	end    protocol.Release
	copy   *answer // from another holder, which makes a load needless
}

// FetchMany is that of cluster.Node.
func (r *Reader) FetchMany(ctx context.Context, keys []string, stale []uint64, load coopcache.BatchLoader) []coopcache.Result {
	results := make([]coopcache.Result, len(keys))
	var missed []*batchKey
	for i, key := range keys {
		upTo := intake.Stale(stale, i)
		if _, ok := r.Here(ctx, key, upTo, &results[i].Object); ok {
			continue
		}
		if results[i] = (coopcache.Result{Err: coopcache.CheckSize(key, nil)}); results[i].Err == nil {
			missed = append(missed, &batchKey{key: key, stale: upTo, result: &results[i]})
		}
	}
	r.slowReads.Add(int64(len(missed)))

	b := batchFetch{Reader: r, load: load}
	for open := slices.Clone(missed); len(open) > 0; open = slices.DeleteFunc(open, (*batchKey).answered) {
		if err := r.Run.Serving.Check(ctx); err != nil {
			for _, k := range open {
				k.result.Err = err
			}
			break
		}
		b.acquireAndFill(ctx, open)
		b.wait(ctx, withStatus(open, protocol.Busy))
	}
	for _, k := range missed {
		if k.stale != 0 {
			r.Store.Hot.Remove(k.key, k.stale) // a Get may have brought it back meanwhile
		}
	}
	return results
}

func (k *batchKey) wait() protocol.Wait { return protocol.Wait{Key: k.key, Token: k.token} }

func (k *batchKey) answered() bool {
	return k.status == protocol.Hit || k.status == protocol.Loaded || k.status == protocol.Failed
}

func withStatus(keys []*batchKey, statuses ...protocol.Kind) (found []*batchKey) {
	for _, k := range keys {
		if slices.Contains(statuses, k.status) {
			found = append(found, k)
		}
	}
	return found
}

func byOwner(keys []*batchKey) (shares []share) {
	for _, k := range keys {
		shares = addToShare(shares, k.owner, k)
	}
	return shares
}

// acquireAndFill is the first two steps of a round. A key that is Private already is loaded without asking.
func (b *batchFetch) acquireAndFill(ctx context.Context, open []*batchKey) {
	asked := slices.DeleteFunc(slices.Clone(open), func(k *batchKey) bool { return k.status == protocol.Private })
	claims := make([]protocol.Claim, len(asked))
	for i, k := range asked {
		claims[i] = b.Holder.Claim()
		k.token = claims[i].Token
	}
	defer func() {
		for _, c := range claims {
			b.Holder.Drop(c)
		}
	}()
	acquire := func(k *batchKey) protocol.Acquire {
		return protocol.Acquire{Key: k.key, Stale: k.stale, Claim: protocol.Claim{Token: k.token, Addr: claims[0].Addr}}
	}
	askOwners(ctx, b.Reader, asked, acquire, func(k *batchKey, a answer) {
		switch a.Status {
		case protocol.Hit:
			b.hitInBatch(k, &a)
		case protocol.Granted:
			k.fill = &filling{recent: a.Recent, end: protocol.Release{Key: k.key, Token: k.token, Outcome: protocol.Outcome{Status: protocol.Retry}}}
		case protocol.Busy:
			k.token = a.Token
		case protocol.Private:
		default:
			k.status = protocol.Unavailable
		}
	})

	held := withStatus(asked, protocol.Granted)
	defer b.release(ctx, held) // also if the loader panics, or the caller has gone
	for _, k := range held {
		if len(k.fill.recent) > 0 {
			defer b.followWrites(ctx, k.key, k.fill.recent)()
		}
	}
	b.search(ctx, held)
	if missing := withStatus(open, protocol.Granted, protocol.Private, protocol.Unavailable); len(missing) > 0 && b.Run.Serving.Check(ctx) == nil {
		b.fill(ctx, missing)
	}
}

// search asks the other holders of the keys that their owners have missed.
func (b *batchFetch) search(ctx context.Context, held []*batchKey) {
	var shares []share
	for _, k := range held {
		for _, p := range b.Dir.OtherHolders(k.key, k.owner) {
			shares = addToShare(shares, p, k)
		}
	}
	var mu sync.Mutex // two holders may answer for one key
	askedAt := b.Run.Now()
	callShares(ctx, b.Reader, shares, b.Run.Timeout, (*batchKey).get, func(k *batchKey, from *peers.Peer, a protocol.Answer) {
		mu.Lock()
		defer mu.Unlock()
		if a.Status == protocol.Hit && k.status != protocol.Hit {
			b.Counts.Handovers.Add(1)
			k.status, k.fill.copy = protocol.Hit, &answer{a, from, askedAt}
			k.fill.end.Outcome, k.fill.end.Mark = protocol.Outcome{Status: protocol.Hit, Obj: a.Obj}, a.Mark
		}
	})
}

// fill makes the one call of the loader. A key without a lease goes to this caller alone.
func (b *batchFetch) fill(ctx context.Context, missing []*batchKey) {
	keys := make([]string, len(missing))
	for i, k := range missing {
		keys[i] = k.key
	}
	for i, result := range b.callLoader(ctx, keys) {
		k, outcome := missing[i], protocol.Outcome{Status: protocol.Retry}
		switch {
		case errors.Is(result.Err, coopcache.ErrPrivate):
			result.Err, outcome.Status = nil, protocol.Private
		case result.Err == nil:
			outcome = protocol.Outcome{Status: protocol.Loaded, Obj: result.Object}
		case k.status == protocol.Granted && !loop.Ended(ctx):
			outcome = b.failed(k.token, result.Err)
		}
		switch k.status {
		case protocol.Granted:
			k.fill.end.Outcome = outcome
		case protocol.Unavailable:
			b.Counts.Ownerless.Add(1)
		}
		k.status, *k.result = protocol.Loaded, result
	}
}

func (b *batchFetch) callLoader(ctx context.Context, keys []string) (results []coopcache.Result) {
	ctx, end := b.StartLoad(ctx, "")
	defer func() { end(FirstFailure(results)) }()
	b.Counts.Loads.Add(1)
	return intake.LoadMany(ctx, keys, b.load)
}

// FirstFailure returns the error for the span of a batch, to which a miss is none.
func FirstFailure(results []coopcache.Result) error {
	for i := range results {
		if err := results[i].Err; err != nil && !errors.Is(err, coopcache.ErrNotFound) && !errors.Is(err, coopcache.ErrPrivate) {
			return err
		}
	}
	return nil
}

// release ends the batch's leases, and gives each result the version under which it was stored.
func (b *batchFetch) release(ctx context.Context, held []*batchKey) {
	shares := slices.DeleteFunc(byOwner(held), func(s share) bool { return s.peer.Health() == peers.Sick })
	request := func(k *batchKey) protocol.Release { return k.fill.end }
	callShares(context.WithoutCancel(ctx), b.Reader, shares, b.Run.Timeout, request, func(k *batchKey, _ *peers.Peer, reply protocol.Released) {
		k.result.Object.Version = reply.Version
	})
	for _, k := range held {
		if a := k.fill.copy; a != nil {
			a.Obj.Version = max(a.Obj.Version, k.result.Object.Version)
			b.hitInBatch(k, a)
		}
	}
}

// wait is the last step of a round. The keys for which it has waited too long become Private.
func (b *batchFetch) wait(ctx context.Context, busy []*batchKey) {
	if len(busy) == 0 {
		return
	}
	if b.waits++; b.waits == 1 {
		b.deadline = b.Run.Now() + b.Run.MaxWait
	}
	for _, k := range busy {
		if !k.waited {
			k.waited = true
			b.Counts.Waits.Add(1)
		}
	}
	if b.waits > maxWaits || b.Run.Now() >= b.deadline {
		b.Counts.WaitsExpired.Add(int64(len(busy)))
		for _, k := range busy {
			k.status = protocol.Private
		}
		return
	}
	ctx, cancel := loop.WithTimeout(ctx, b.Run.Clock, b.deadline-b.Run.Now())
	defer cancel()
	for ; len(busy) > 0 && b.Run.Serving.Check(ctx) == nil; busy = withStatus(busy, protocol.Busy) {
		for _, k := range busy {
			k.status = protocol.Retry // unless an answer comes
		}
		callShares(ctx, b.Reader, byOwner(busy), 2*b.Run.Timeout, (*batchKey).wait, b.takeOutcome)
	}
}

func (b *batchFetch) takeOutcome(k *batchKey, _ *peers.Peer, o protocol.Outcome) {
	switch o.Status {
	case protocol.Loaded:
		o.Obj.Tier = coopcache.TierOrigin
		k.status, k.result.Object = o.Status, o.Obj
	case protocol.Miss, protocol.Failed:
		k.status, k.result.Err = protocol.Failed, b.failure(k.token, o)
	case protocol.Busy, protocol.Private:
		k.status = o.Status
	}
}
