package popdir

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

func newDirectory(t rapid.TB, cfg Config) (*Directory[string], *vclock.Clock) {
	t.Helper()
	clock := vclock.New(time.Unix(1e9, 0))
	cfg.Clock, cfg.Seed = clock, max(cfg.Seed, 1)
	d, err := New[string](cfg)
	if err != nil {
		t.Fatalf("New: %v", err)
	}
	return d, clock
}

func request(d *Directory[string], key string, times int) {
	for range times {
		d.Request(key)
	}
}

func wantDelegates(t *testing.T, d *Directory[string], key string, want ...string) {
	t.Helper()
	if got := d.Delegates(key); !slices.Equal(got, want) {
		t.Errorf("the delegates of %s are %v, want %v", key, got, want)
	}
}

func keysOf(hints []Hint[string]) (keys []string) {
	for _, h := range hints {
		keys = append(keys, h.Key)
	}
	slices.Sort(keys)
	return keys
}

func TestSmallestPopularCountGoesWhenFull(t *testing.T) {
	d, _ := newDirectory(t, Config{MaxObjects: 3})
	request(d, "a", 5)
	request(d, "b", 2)
	request(d, "c", 9)
	d.Add("b", "x")
	request(d, "d", 1)
	for key, want := range map[string]float64{"a": 5, "b": 0, "c": 9, "d": 1} {
		if got := d.Count(key); got != want {
			t.Errorf("the count of %s is %v, want %v", key, got, want)
		}
	}
	if got, want := d.Stats(), (Stats{Objects: 3, Evictions: 1}); got != want {
		t.Errorf("stats are %+v, want %+v", got, want)
	}
}

func TestYesterdaysHitsMakeRoom(t *testing.T) {
	d, clock := newDirectory(t, Config{MaxObjects: 2, HalfLife: time.Hour})
	request(d, "yesterday", 1024)
	clock.Advance(time.Hour)
	if got := d.Count("yesterday"); got != 512 {
		t.Errorf("after a half-life the count is %v, want 512", got)
	}
	clock.Advance(23 * time.Hour)
	request(d, "today", 1)
	request(d, "now", 1)
	if d.Count("yesterday") != 0 || d.Count("today") != 1 {
		t.Errorf("yesterday has %v and today %v, want 0 and 1", d.Count("yesterday"), d.Count("today"))
	}
	clock.Advance(100 * 365 * 24 * time.Hour)
	if got := d.Request("today"); got != 1 {
		t.Errorf("after a century a request makes %v, want 1", got)
	}
}

func TestCountsAgeThoughClientsTellEachOther(t *testing.T) {
	a, clockA := newDirectory(t, Config{HalfLife: time.Minute})
	b, clockB := newDirectory(t, Config{HalfLife: time.Minute})
	clockB.Advance(17 * time.Second)
	a.Learn(Hint[string]{Key: "k", Count: 1024, Delegate: "x"})
	for range 5 * 60 {
		b.Learn(a.AppendHints(nil)...)
		clockA.Advance(time.Second)
		clockB.Advance(time.Second)
		a.Learn(b.AppendHints(nil)...)
	}
	if got := a.Count("k"); math.Abs(got-32) > 0.01 {
		t.Errorf("after five half-lives the count is %v, want 32", got)
	}
}

func TestHomeHandsOutEveryDelegateBeforeAnyAgain(t *testing.T) {
	firsts := map[string]int{}
	for seed := range uint64(300) {
		d, _ := newDirectory(t, Config{Seed: seed + 1})
		for _, name := range []string{"x", "y", "z"} {
			d.Add("k", name)
		}
		for round := range 3 {
			var got []string
			for range 3 {
				name, _ := d.Distribute("k")
				got = append(got, name)
			}
			if round == 0 {
				firsts[got[0]]++
			}
			if slices.Sort(got); strings.Join(got, "") != "xyz" {
				t.Fatalf("seed %d, round %d handed out %v", seed, round, got)
			}
		}
	}
	if min(firsts["x"], firsts["y"], firsts["z"]) < 70 {
		t.Errorf("ties went %v, want about 100 each", firsts)
	}
}

func TestNewDelegateDoesNotTakeAllTheLoad(t *testing.T) {
	d, _ := newDirectory(t, Config{})
	d.Add("k", "old")
	for range 100 {
		d.Distribute("k")
	}
	d.Add("k", "new")
	turns := map[string]int{}
	for range 10 {
		name, _ := d.Distribute("k")
		turns[name]++
		d.Add("k", name) // adding again must not reset its count
	}
	if turns["old"] != 5 || turns["new"] != 5 {
		t.Errorf("turns went %v, want 5 each", turns)
	}
}

func TestOldestDelegateMakesRoom(t *testing.T) {
	d, _ := newDirectory(t, Config{MaxDelegates: 2})
	for _, name := range []string{"x", "y", "x", "z", ""} {
		d.Add("k", name)
	}
	wantDelegates(t, d, "k", "z", "x")
}

func TestDelegateThatMissesOrDiesIsRemoved(t *testing.T) {
	d, _ := newDirectory(t, Config{})
	for _, key := range []string{"a", "b"} {
		d.Add(key, "x")
		d.Add(key, "y")
	}
	d.Remove("a", "x")
	wantDelegates(t, d, "a", "y")
	wantDelegates(t, d, "b", "y", "x")
	d.RemoveDelegate("y")
	if name, ok := d.Distribute("a"); ok {
		t.Errorf("handed out %q after its death", name)
	}
	d.Add("a", "y")
	wantDelegates(t, d, "a", "y")
	wantDelegates(t, d, "b", "x")
	d.RemoveCopies("b")
	wantDelegates(t, d, "b")
	if d.Count("b") != 1 {
		t.Errorf("the count went with the copies")
	}
}

func TestClientReplacesItsDelegateAndPassesItOn(t *testing.T) {
	d, clock := newDirectory(t, Config{})
	d.Learn(Hint[string]{Key: "k", Count: 8, Delegate: "x"})
	d.Learn(Hint[string]{Key: "k", Count: 4, Delegate: "y"})
	issued := clock.Now()
	clock.Advance(defaultHalfLife)
	got := d.AppendHints(nil)
	if want := (Hint[string]{"k", 4, "y", issued}); len(got) != 1 || got[0] != want {
		t.Errorf("passed on %v, want %v", got, want)
	}
}

func TestOldHintUndoesNeitherANewOneNorAMiss(t *testing.T) {
	d, clock := newDirectory(t, Config{})
	old := Hint[string]{"k", 2, "x", clock.Now().Add(-2 * time.Second)}
	fresh := Hint[string]{"k", 2, "y", clock.Now().Add(-time.Second)}
	d.Learn(old, fresh, old)
	wantDelegates(t, d, "k", "y")
	d.Remove("k", "y")
	d.Learn(fresh)
	wantDelegates(t, d, "k")
}

func TestHintFromTheFutureDoesNotBlockLaterOnes(t *testing.T) {
	d, clock := newDirectory(t, Config{})
	d.Learn(Hint[string]{"k", math.Inf(1), "x", clock.Now().AddDate(100, 0, 0)})
	if got := d.Count("k"); got != maxCount {
		t.Errorf("the count is %v, want the limit", got)
	}
	clock.Advance(time.Second)
	d.Learn(Hint[string]{"k", 2, "y", clock.Now()}, Hint[string]{Key: "k", Count: math.NaN(), Delegate: "z"}, Hint[string]{Key: "k", Count: 2})
	wantDelegates(t, d, "k", "y")
}

func TestHomeKeepsItsDelegatesWhateverItIsTold(t *testing.T) {
	d, _ := newDirectory(t, Config{})
	d.Add("k", "x")
	d.Learn(Hint[string]{Key: "k", Count: 7, Delegate: "y"})
	wantDelegates(t, d, "k", "x")
	if got := d.Count("k"); got != 7 {
		t.Errorf("the count is %v, want 7", got)
	}
}

func TestFullDirectoryIgnoresALessPopularHint(t *testing.T) {
	d, _ := newDirectory(t, Config{MaxObjects: 1})
	d.Learn(Hint[string]{Key: "a", Count: 5, Delegate: "x"}, Hint[string]{Key: "b", Count: 4, Delegate: "x"})
	wantDelegates(t, d, "a", "x")
	d.Learn(Hint[string]{Key: "c", Count: 6, Delegate: "x"})
	wantDelegates(t, d, "a")
	wantDelegates(t, d, "c", "x")
}

func TestReplyIsBoundedAndLeadsWithTheHomesMostPopular(t *testing.T) {
	d, _ := newDirectory(t, Config{MaxHints: 4})
	var told []Hint[string]
	for i := range 10 {
		key := "own" + strconv.Itoa(i)
		d.Add(key, "x")
		request(d, key, i)
		told = append(told, Hint[string]{Key: "told" + strconv.Itoa(i), Count: 20, Delegate: "y"})
	}
	d.Learn(told...)
	if s := d.Stats(); s.Learned != 4 || s.Ignored != 6 {
		t.Errorf("learned %d and ignored %d of ten hints, want 4 and 6", s.Learned, s.Ignored)
	}
	got := keysOf(d.AppendHints(nil))
	if len(got) != 4 || got[0] != "own8" || got[1] != "own9" || !strings.HasPrefix(got[2], "told") || got[2] == got[3] {
		t.Errorf("the reply tells of %v, want own8, own9 and two that were learned", got)
	}
}

func TestObjectAskedForOnceIsNotPopular(t *testing.T) {
	d, _ := newDirectory(t, Config{})
	d.Request("k")
	d.Add("k", "x")
	if got := d.AppendHints(nil); got != nil {
		t.Errorf("told of %v", got)
	}
}

// check returns the first broken invariant.
func (d *Directory[K]) check() error {
	if len(d.entries) > d.cfg.MaxObjects || len(d.entries) != d.all.Len() || d.top.Len() > d.cfg.ownHints() {
		return fmt.Errorf("%d entries, %d ranked, %d on top", len(d.entries), d.all.Len(), d.top.Len())
	}
	for _, r := range []*ranking[K]{&d.all, &d.top} {
		for i, e := range r.entries {
			if d.entries[e.key] != e || r.scores[i] != e.score || int(e.places[r.slot]) != i+1 || r.Less(i, max(i-1, 0)/2) || r == &d.top && !e.home {
				return fmt.Errorf("%v is out of place in ranking %d", e.key, r.slot)
			}
		}
	}
	held := map[*client]int{}
	for _, e := range d.entries {
		if len(e.delegates) > d.cfg.MaxDelegates || !e.home && len(e.delegates) > 1 {
			return fmt.Errorf("%v has %d delegates", e.key, len(e.delegates))
		}
		for _, g := range e.delegates {
			if !g.dead {
				held[g.client]++
			}
		}
	}
	for _, c := range d.clients {
		if held[c] != c.entries || c.entries == 0 || len(held) != len(d.clients) {
			return fmt.Errorf("%s counts %d entries and has %d", c.name, c.entries, held[c])
		}
	}
	return nil
}

func TestAnyOperationsKeepTheInvariants(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d, clock := newDirectory(t, Config{MaxObjects: 5, MaxDelegates: 2, MaxHints: 3, HalfLife: time.Second})
		key := func() string { return strconv.Itoa(rapid.IntRange(0, 7).Draw(t, "key")) }
		name := func() string { return rapid.SampledFrom([]string{"x", "y", "z"}).Draw(t, "name") }
		t.Repeat(map[string]func(*rapid.T){
			"request": func(*rapid.T) { d.Request(key()) },
			"add":     func(*rapid.T) { d.Add(key(), name()) },
			"remove":  func(*rapid.T) { d.Remove(key(), name()) },
			"change":  func(*rapid.T) { d.RemoveCopies(key()) },
			"die":     func(*rapid.T) { d.RemoveDelegate(name()) },
			"wait":    func(*rapid.T) { clock.Advance(300 * time.Millisecond) },
			"learn":   func(*rapid.T) { d.Learn(Hint[string]{Key: key(), Count: 3, Delegate: name()}) },
			"tell": func(t *rapid.T) {
				for _, h := range d.AppendHints(nil) {
					if !slices.Contains(d.Delegates(h.Key), h.Delegate) {
						t.Fatalf("told of %v, which it does not hold", h)
					}
				}
			},
			"": func(t *rapid.T) {
				if err := d.check(); err != nil {
					t.Fatal(err)
				}
			},
		})
	})
}

func TestConcurrentUseLosesNoRequest(t *testing.T) {
	d, _ := newDirectory(t, Config{MaxObjects: 16})
	request(d, "hot", 1000)
	var wg sync.WaitGroup
	for g := range 4 {
		wg.Go(func() {
			for i := range 500 {
				key, name := strconv.Itoa(i%40), strconv.Itoa(g)
				d.Request("hot")
				d.Add(key, name)
				d.Request(key)
				d.Learn(d.AppendHints(nil)...)
				d.RemoveDelegate(strconv.Itoa(i % 16))
			}
		})
	}
	wg.Wait()
	if err := d.check(); err != nil || d.Count("hot") != 3000 {
		t.Errorf("the count is %v, want 3000; invariants: %v", d.Count("hot"), err)
	}
}

func TestBadConfigIsRefusedByName(t *testing.T) {
	for field, cfg := range map[string]Config{
		"MaxObjects": {MaxObjects: -1}, "MaxDelegates": {MaxDelegates: 1025},
		"MaxHints": {MaxHints: -1}, "HalfLife": {HalfLife: time.Millisecond},
	} {
		if _, err := New[int](cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: %v", field, err)
		}
	}
}

// BenchmarkReply does a home's work for one request, and a client's for its
// reply. A scan would make it a thousand times slower at the largest size.
func BenchmarkReply(b *testing.B) {
	for _, size := range []int{1000, 32_000, 1_000_000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			home, _ := New[int](Config{MaxObjects: size})
			client, _ := New[int](Config{MaxObjects: size})
			for key := range size {
				home.Add(key, "x")
				home.Request(key)
				client.Learn(Hint[int]{Key: key, Count: 2, Delegate: "y"})
			}
			var hints []Hint[int]
			for key := 0; b.Loop(); key = (key + 7919) % size {
				home.Request(key)
				home.Add(key, "z")
				hints = client.AppendHints(home.AppendHints(hints[:0]))
				client.Learn(hints...)
			}
		})
	}
}
