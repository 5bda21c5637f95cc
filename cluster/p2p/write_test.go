package p2p

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/transport"
)

func TestPutReachesAClientThatHasNoCopy(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		c, expires := g.others("k"), time.Now().Add(48*time.Hour)
		g.must(c[0].Put(g.Context(), "k", coopcache.Object{Value: []byte("put"), Expires: expires}))
		obj, err := c[1].Get(g.Context(), "k")
		if err != nil || string(obj.Value) != "put" || !obj.Expires.Equal(expires) {
			g.Errorf("got %+v, %v", obj, err)
		}
	})
}

// Clients keep handing the object on, which must not renew it.
func TestDeletedObjectSurvivesAtMostMaxAge(t *testing.T) {
	const maxAge = time.Minute
	forSchemes(t, setup{clients: 5, Config: Config{MaxAge: maxAge}}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		g.fetch(c[1], "k")
		g.must(c[2].Delete(g.Context(), "k"))
		deleted := time.Now()
		var lastSeen time.Duration
		for turn := 0; time.Since(deleted) < 2*maxAge; turn++ {
			taker, giver := c[turn%2], c[1-turn%2]
			if s := g.cfg.Scheme; s != HomeStore {
				lose(taker, "k")
				g.mislead(taker, "k", giver.addr)
			}
			if g.read(taker, "k") != "" {
				lastSeen = time.Since(deleted)
			}
			if got := g.read(c[2], "k"); got != "" {
				g.Fatalf("the writer read %q", got)
			}
			time.Sleep(time.Second)
		}
		if lastSeen != maxAge-time.Second {
			g.Errorf("it was last seen %v after the delete, want just under %v", lastSeen, maxAge)
		}
	})
}

func TestDelegateServesNoExpiredObject(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		c := g.others("k")
		_, err := c[0].Fetch(g.Context(), "k", func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{Value: []byte("brief"), Expires: time.Now().Add(time.Minute)}, nil
		})
		g.must(err)
		ask := func() status {
			rep, err := c[1].call(g.Context(), c[0].addr, &request{op: opGet, key: "k"})
			g.must(err)
			return rep.status
		}
		time.Sleep(time.Minute - 1)
		before := ask()
		time.Sleep(time.Nanosecond)
		if after := ask(); before != statusHit || after != statusMiss {
			g.Errorf("the statuses were %d and %d, want a hit and then a miss", before, after)
		}
		g.fetch(c[2], "k")
	})
}

func TestWriteThatMissesItsKeeperFailsButHoldsAtTheWriter(t *testing.T) {
	forSchemes(t, setup{clients: 2}, func(g *group) {
		g.fetch(g.clients[0], "k")
		g.fetch(g.clients[1], "k")
		g.network.Isolate("proxy")
		if err := g.clients[0].Delete(g.Context(), "k"); err == nil {
			g.Error("the delete did not fail")
		}
		g.network.Heal()
		time.Sleep(absentTime)
		if got := g.read(g.clients[0], "k"); got != "" {
			g.Errorf("the writer read %q", got)
		}
	}, History, Index)
}

func TestWriterDistrustsOldCopiesOnceItForgetsAWrite(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		c := g.others("k")
		c[1].floors.byID = newRecent[dht.ID, floor](1)
		_, err := c[0].Fetch(g.Context(), "k", constant("old"))
		g.must(err)
		g.must(errors.Join(c[1].Delete(g.Context(), "k"), c[1].Delete(g.Context(), "another")))
		time.Sleep(time.Second)
		g.mislead(c[1], "k", c[0].addr)
		g.fetch(c[1], "k")
	}, Popular, History)
}

// Under random reads, writes, crashes and partitions, each value that a client
// returns is at least as new as that client's last write, and was current within MaxAge.
func TestNoClientReadsWhatItOverwroteOrWhatIsPastMaxAge(t *testing.T) {
	const maxAge, keys = 20 * time.Second, 4
	forSchemes(t, setup{clients: 6, Config: Config{MaxAge: maxAge, MaxBytes: 3, Size: oneEach}}, func(g *group) {
		random := rand.New(rand.NewPCG(1, 2))
		var replaced [keys][]time.Time // when each value of a key was
		var wrote [6][keys]int
		for step := range 1500 {
			time.Sleep(time.Duration(1+random.IntN(300)) * time.Millisecond)
			n, k := random.IntN(len(g.clients)), random.IntN(keys)
			c, key := g.clients[n], strconv.Itoa(k)
			switch roll := random.IntN(100); {
			case roll < 8:
				value := strconv.Itoa(len(replaced[k]) + 1)
				for write := true; write; g.network.Heal() {
					if roll < 4 {
						write = c.Put(g.Context(), key, coopcache.Object{Value: []byte(value)}) != nil
					} else {
						write = c.Delete(g.Context(), key) != nil
					}
				}
				replaced[k] = append(replaced[k], time.Now())
				wrote[n][k] = len(replaced[k])
			case roll < 10:
				g.network.Isolate(c.addr)
			case roll < 20:
				for _, c := range g.clients {
					c.Step(g.Context())
				}
			default:
				began := time.Now()
				obj, err := c.Fetch(g.Context(), key, constant(strconv.Itoa(len(replaced[k]))))
				g.must(err)
				got, _ := strconv.Atoi(string(obj.Value))
				if got < wrote[n][k] || got < len(replaced[k]) && began.Sub(replaced[k][got]) > maxAge {
					g.Fatalf("step %d: %s read value %d of %d, and itself wrote %d", step, c.addr, got, len(replaced[k]), wrote[n][k])
				}
				g.flush()
			}
		}
	})
}

// The store removes an expired object on the goroutine that reads it. The race detector has the last word here.
func TestReadersMayFindExpiredCopiesAtOnce(t *testing.T) {
	forSchemes(t, setup{clients: 1}, func(g *group) {
		const keys = 300
		c := g.clients[0]
		for i := range keys {
			g.fetch(c, strconv.Itoa(i))
		}
		time.Sleep(defaultMaxAge)
		var wg sync.WaitGroup
		for reader := range 4 {
			wg.Go(func() {
				for i := range keys {
					c.local(strconv.Itoa((i+reader*keys/4)%keys), 0)
				}
			})
		}
		wg.Wait()
		if g.flush(); len(c.copies.labels) > 0 || c.Stats().Notices != keys {
			g.Errorf("%d labels are left, and the stats are %+v; want a notice for each copy", len(c.copies.labels), c.Stats())
		}
	}, Index)
}

// A slowCache takes its time to store a load and to begin a Put, as an array does.
type slowCache struct {
	coopcache.Cache
	beforeFill, beforePut func()
}

func (c slowCache) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	return c.Cache.Refresh(ctx, key, stale, func(ctx context.Context, key string) (coopcache.Object, error) {
		defer c.beforeFill()
		return load(ctx, key)
	})
}

func (c slowCache) Put(ctx context.Context, key string, obj coopcache.Object) error {
	c.beforePut()
	return c.Cache.Put(ctx, key, obj)
}

func TestPutAtAProxyOutranksAFillThatIsUnderWay(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		holder, reader, writer := g.clients[0], g.clients[1], g.clients[2]
		gate := make(chan struct{})
		g.proxy.cfg.Cache = slowCache{g.memory, func() { <-gate }, func() {
			time.Sleep(time.Millisecond)
			close(gate)
			synctest.Wait()
			_, _ = reader.Get(g.Context(), "k")
		}}
		g.begin(g.Context(), holder, constant("old"))
		g.must(writer.Put(g.Context(), "k", coopcache.Object{Value: []byte("new")}))
		lose(writer, "k")
		if got := g.read(writer, "k"); got != "new" {
			g.Errorf("the writer read %q", got)
		}
	}, Index)
}

func TestKeyCanBeDeletedWhateverVersionItWasPutWith(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		for _, version := range []uint64{math.MaxInt64, math.MaxInt64 + 1, maxPutVersion, maxPutVersion + 1, math.MaxUint64 - 1, math.MaxUint64} {
			key := strconv.FormatUint(version, 10)
			writer, reader := g.others(key)[0], g.others(key)[1]
			err := writer.Put(g.Context(), key, coopcache.Object{Value: []byte("first"), Version: version})
			if refused := version > maxPutVersion; refused != errors.Is(err, coopcache.ErrTooLarge) || refused == (g.read(writer, key) == "first") {
				g.Fatalf("the Put of version %d gave %v", version, err)
			}
			for range 2 {
				g.must(writer.Delete(g.Context(), key))
				if g.read(writer, key) != "" || g.read(reader, key) != "" {
					g.Fatalf("version %d outlives a Delete", version)
				}
				g.must(writer.Put(g.Context(), key, coopcache.Object{Value: []byte("next")}))
				if got := g.read(writer, key); got != "next" {
					g.Fatalf("after version %d, a Put reads as %q", version, got)
				}
			}
		}
	})
}

// A client of the first release sends any version, and then names it in its next write.
func TestKeeperIsNotSpoiltByTheHighestVersion(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		older, c := g.listen("older"), g.others("k")[0]
		send := func(q request) error {
			_, err := older.Call(g.Context(), g.keeperOf("k"), transport.Request{Service: transport.ServiceP2P, Message: q.encode()})
			return err
		}
		if send(request{op: opPut, key: "k", item: item{value: []byte("stuck"), version: math.MaxUint64}}) == nil {
			g.Error("the keeper took the highest version")
		}
		g.must(send(request{op: opDelete, key: "k", stale: math.MaxUint64}))
		g.fetch(c, "k")
		g.fetch(c, "k")
		g.wantLoads(1)
		if g.must(c.Delete(g.Context(), "k")); g.read(c, "k") != "" {
			g.Error("the key outlives a Delete")
		}
	})
}
