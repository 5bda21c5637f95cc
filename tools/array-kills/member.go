package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// A setup is what a member's process is started with.
type setup struct {
	ID, Dir, Peer, Gossip string
	Seeds                 []string
	Keys                  int
	Verbose               bool
}

// An order asks a member to do something with the keys From, From+Step and so on, below To.
type order struct {
	Verb           string
	From, To, Step int
}

// A report is a member's answer. The first says that it is ready.
type report struct {
	Count, Of      int64
	Opening, Ready time.Duration // since it began to open its disk
	Stats          cluster.Stats
}

func keyOf(i int) string { return fmt.Sprintf("http://site.test/d%d/object%d", i/50, i) }

func valueOf(key string) []byte { return fmt.Appendf(nil, "%-100s", key) }

type member struct {
	setup
	files *disk.Store
	node  *cluster.Node
}

// runMember obeys the orders on its input until that ends. It closes nothing: it is there to be killed.
func runMember(s setup) error {
	m, began := &member{setup: s}, time.Now()
	logger := slog.New(slog.DiscardHandler)
	if s.Verbose {
		logger = slog.Default()
	}
	var err error
	if m.files, err = disk.Open(disk.Config{Dir: s.Dir, MaxBytes: 64<<20 + int64(s.Keys)*1000, Logger: logger}); err != nil {
		return err
	}
	opening := time.Since(began)
	if err := m.join(logger); err != nil {
		return err
	}
	for m.node.Ready() != nil {
		time.Sleep(2 * time.Millisecond)
	}
	first := report{Opening: opening, Ready: time.Since(began), Stats: m.node.Stats()}
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for r := first; out.Encode(r) == nil; {
		var o order
		if in.Decode(&o) != nil {
			break
		}
		if r, err = m.obey(o); err != nil {
			return err
		}
	}
	return nil
}

func (m *member) join(logger *slog.Logger) error {
	memory, err := store.NewMemory(store.Config{Tiers: []store.TierConfig{{Store: m.files, WriteThrough: true}}})
	if err != nil {
		return err
	}
	end, err := transport.Listen(transport.Config{Addr: m.Peer, Logger: logger})
	if err != nil {
		return err
	}
	group, err := gossip.New(gossip.Config{Self: coopcache.Member{ID: m.ID, Addr: m.Peer}, Addr: m.Gossip, SeedAddrs: m.Seeds, Logger: logger})
	if err != nil {
		return err
	}
	m.node, err = cluster.New(cluster.Config{Transport: end, Members: group, ID: m.ID, Store: memory, MaxHotBytes: -1, Logger: logger})
	return err
}

func (m *member) obey(o order) (report, error) {
	act := map[string]func(context.Context, string) (counts, applies bool, err error){
		"fill": m.fill, "get": m.get, "purge": m.purge, "share": m.share,
	}[o.Verb]
	var count, of atomic.Int64
	workers, ctx := errgroup.WithContext(context.Background())
	const parallel = 8
	step := cmp.Or(o.Step, 1)
	for w := range parallel {
		workers.Go(func() error {
			for i := o.From + w*step; i < o.To; i += parallel * step {
				counts, applies, err := act(ctx, keyOf(i))
				if err != nil {
					return fmt.Errorf("%s of %s at %s: %w", o.Verb, keyOf(i), m.ID, err)
				}
				if applies {
					of.Add(1)
				}
				if applies && counts {
					count.Add(1)
				}
			}
			return nil
		})
	}
	err := workers.Wait()
	return report{Count: count.Load(), Of: of.Load(), Stats: m.node.Stats()}, err
}

// fill loads the key if this member is its primary.
func (m *member) fill(ctx context.Context, key string) (counts, applies bool, err error) {
	if applies = m.node.Placer().Owner(key) == m.ID; applies {
		_, err = m.node.Fetch(ctx, key, func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{Value: valueOf(key)}, nil
		})
	}
	return true, applies, err
}

func (m *member) get(ctx context.Context, key string) (hit, applies bool, err error) {
	obj, err := m.node.Get(ctx, key)
	if errors.Is(err, coopcache.ErrNotFound) {
		return false, true, nil
	} else if err == nil && string(obj.Value) != string(valueOf(key)) {
		err = fmt.Errorf("the value is %q", obj.Value)
	}
	return true, true, err
}

func (m *member) purge(ctx context.Context, key string) (counts, applies bool, err error) {
	return true, true, m.node.Delete(ctx, key)
}

// share looks on this member's own disk for a key that it owns.
func (m *member) share(ctx context.Context, key string) (held, owned bool, err error) {
	for _, id := range m.node.Placer().AppendOwners(nil, key, 2) {
		owned = owned || id == m.ID
	}
	return owned && m.files.Has(ctx, key), owned, nil
}
