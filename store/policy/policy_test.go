package policy

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// replay runs one-letter requests through a policy, as a store would, and
// returns the victims in order. A capital letter has size 2, any other size 1.
func replay(p Policy, capacity int64, requests string) string {
	held := map[string]*Entry{}
	var used int64
	var victims strings.Builder
	for _, key := range strings.Split(requests, "") {
		if e := held[key]; e != nil {
			p.Hit(e)
			continue
		}
		e := &Entry{Key: key, Size: 1}
		if key < "a" {
			e.Size = 2
		}
		if a, ok := p.(Admitter); ok && !a.Admit(e) {
			continue
		}
		for used += e.Size; used > capacity; {
			victim := p.Evict()
			delete(held, victim.Key)
			used -= victim.Size
			victims.WriteString(victim.Key)
		}
		held[key] = e
		p.Add(e)
	}
	return victims.String()
}

func TestEachPolicyEvictsWhatItPromises(t *testing.T) {
	for _, c := range []struct {
		promise           string
		factory           Factory
		capacity          int64
		requests, victims string
	}{
		{"FIFO ignores hits", FIFO, 3, "abcaade", "ab"},
		{"LRU spares the recent", LRU, 3, "abcadef", "bca"},
		{"CLOCK gives one second chance", CLOCK, 3, "abcaaadef", "bca"},
		{"SIEVE leaves a spared entry behind its hand", SIEVE, 3, "abcadefg", "bcde"},
		{"SIEVE's hand wraps round", SIEVE, 2, "ababc", "a"},
		{"LFU spares the frequent", LFU, 3, "aaabbcde", "cd"},
		{"LFU breaks ties by recency", LFU, 2, "abbac", "b"},
		{"GDSF evicts the large first", GDSF, 4, "abCd", "C"},
		{"GDSF ages out the once popular", GDSF, 2, "aabcde", "bac"},
		{"S3FIFO promotes after two hits", S3FIFO, 10, "aaabbcdefghijkl", "bc"},
		{"S3FIFO sends a ghost hit to main", S3FIFO, 10, "abcdefghijkalmnopqrstuv", "abcdefghijklm"},
	} {
		if got := replay(c.factory(c.capacity), c.capacity, c.requests); got != c.victims {
			t.Errorf("%s: %q evicted %q, want %q", c.promise, c.requests, got, c.victims)
		}
	}
}

func TestGhostAgreesWithAPlainListAndStaysBounded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var g ghost
		var model string // one letter a key, oldest first
		limit := rapid.IntRange(0, 20).Draw(t, "limit")
		for _, op := range rapid.SliceOfN(rapid.StringMatching(`[+-][a-z]`), 200, 400).Draw(t, "ops") {
			key := op[1:]
			held := strings.Contains(model, key)
			if op[0] == '-' {
				if got := g.take(key); got != held {
					t.Fatalf("take(%q) = %v with %q held", key, got, model)
				}
				model = strings.Replace(model, key, "", 1)
			} else if g.add(&Entry{Key: key}); !held {
				model = (model + key)[max(len(model)+1-limit, 0):]
			}
			if g.trim(int64(limit)); g.bytes != int64(len(model)) || g.traces.Len() > limit+2 {
				t.Fatalf("%d bytes in %d traces for the keys %q", g.bytes, g.traces.Len(), model)
			}
		}
	})
}

// paperARC follows Figure 4 of Megiddo and Modha's paper, with lists of letters that end with the most recent.
func paperARC(c int, requests string) (victims string) {
	var t1, t2, b1, b2 string
	var p float64
	take := func(list *string, x string) bool {
		before, after, found := strings.Cut(*list, x)
		*list = before + after
		return found
	}
	replace := func(inB2 bool) {
		if n := float64(len(t1)); n > 0 && (n > p || inB2 && n == p) {
			victims, b1, t1 = victims+t1[:1], b1+t1[:1], t1[1:]
		} else {
			victims, b2, t2 = victims+t2[:1], b2+t2[:1], t2[1:]
		}
	}
	for _, x := range strings.Split(requests, "") {
		switch n1, n2, all := float64(len(b1)), float64(len(b2)), len(t1+t2+b1+b2); {
		case take(&t1, x) || take(&t2, x):
		case take(&b1, x):
			p = min(p+max(n2/n1, 1), float64(c))
			replace(false)
		case take(&b2, x):
			p = max(p-max(n1/n2, 1), 0)
			replace(true)
		default:
			switch {
			case len(t1) == c:
				victims, t1 = victims+t1[:1], t1[1:]
			case len(t1+b1) == c:
				b1 = b1[1:]
				replace(false)
			case all == 2*c:
				b2 = b2[1:]
				replace(false)
			case all >= c:
				replace(false)
			}
			t1 += x
			continue
		}
		t2 += x
	}
	return victims
}

func TestARCEvictsAsThePaperDoesWhenSizesAreEqual(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, requests := rapid.IntRange(1, 8).Draw(t, "pages"), rapid.StringMatching(`[a-p]{100,300}`).Draw(t, "requests")
		if got, want := replay(ARC(int64(c)), int64(c), requests), paperARC(c, requests); got != want {
			t.Errorf("evicted %q, want %q", got, want)
		}
	})
}

func TestSketchKeepsItsCountsAsItGrowsAndHalvesThemWithAge(t *testing.T) {
	const keys = 4000
	var s sketch
	for i := range keys {
		s.fit(i)
		for range i % 4 * 4 {
			s.add(strconv.Itoa(i), math.MaxInt)
		}
	}
	before := make([]uint64, keys)
	for i := range before {
		if before[i] = s.estimate(strconv.Itoa(i)); before[i] < uint64(i%4*4) {
			t.Fatalf("key %d was used %d times, and is put at %d", i, i%4*4, before[i])
		}
	}
	for s.add("other", 1); s.aging > 0; {
		s.add("other", math.MaxInt)
	}
	halved := 0
	for i, count := range before {
		if s.estimate(strconv.Itoa(i)) == count/2 {
			halved++
		}
	}
	if halved < keys-4 { // a key may share its counters with the other
		t.Errorf("%d of %d counts were halved", halved, keys)
	}
}

// hitRate runs the keys that next gives through a policy, at one byte each.
func hitRate(p Policy, capacity, requests int, next func(i int) int) float64 {
	held, hits := map[string]*Entry{}, 0
	for i := range requests {
		key := strconv.Itoa(next(i))
		if e := held[key]; e != nil {
			p.Hit(e)
			hits++
			continue
		}
		e := &Entry{Key: key, Size: 1}
		if a, ok := p.(Admitter); ok {
			a.Admit(e)
		}
		if len(held) == capacity {
			delete(held, p.Evict().Key)
		}
		held[key] = e
		p.Add(e)
	}
	return float64(hits) / float64(requests)
}

func TestWTinyLFUKeepsPartOfALoopThatDefeatsLRU(t *testing.T) {
	loop := func(i int) int { return i % 400 }
	if got, lru := hitRate(WTinyLFU(200), 200, 8000, loop), hitRate(LRU(200), 200, 8000, loop); got < 0.4 || lru != 0 {
		t.Errorf("hit rate %.3f, and LRU's %.3f; want near a half, and 0", got, lru)
	}
}

func TestWTinyLFULetsANewPopularSetReplaceAnOldOne(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	shifting := func(i int) int { return i/20_000*1000 + r.IntN(200) }
	if got := hitRate(WTinyLFU(200), 200, 60_000, shifting); got < 0.85 {
		t.Errorf("hit rate %.3f; a cache that kept the first set would have a third", got)
	}
}

func TestWTinyLFUGrowsItsWindowWhenOnlyRecencyCounts(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	drifting := func(i int) int { return i/3 - int(r.ExpFloat64()*60) }
	p, fixed := WTinyLFU(200).(*tinyLFU), WTinyLFU(200).(*tinyLFU)
	fixed.climber.uses = math.MinInt // its period never ends
	if got, base := hitRate(p, 200, 100_000, drifting), hitRate(fixed, 200, 100_000, drifting); got < base+0.1 || p.windowBytes < 100 {
		t.Errorf("hit rate %.3f with a window of %d, and %.3f with a fixed one; want ten points more, with over half", got, p.windowBytes, base)
	}
}

func TestOneEvictionSparesABoundedNumberOfEntries(t *testing.T) {
	for name, factory := range map[string]Factory{"CLOCK": CLOCK, "SIEVE": SIEVE, "S3FIFO": S3FIFO} {
		entries := make([]Entry, 2*maxSpared)
		p := factory(int64(len(entries)))
		for i := range entries {
			entries[i].Size = 1
			p.Add(&entries[i])
			p.Hit(&entries[i])
			p.Hit(&entries[i])
		}
		if p.Evict() != &entries[maxSpared] || entries[maxSpared+1].Uses.Load() == 0 {
			t.Errorf("%s went on past entry %d", name, maxSpared)
		}
	}
}

// BenchmarkLongestCall fills a policy, reads everything twice, and turns it over.
// It reports the slowest step, which should not grow with the number of entries.
// Each step counts with its quickest round, so run two or more to leave out the machine's own pauses.
func BenchmarkLongestCall(b *testing.B) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // its pauses are not the policy's
	factories := map[string]Factory{"clock": CLOCK, "sieve": SIEVE, "s3fifo": S3FIFO, "lfu": LFU, "arc": ARC, "wtinylfu": WTinyLFU}
	for _, name := range slices.Sorted(maps.Keys(factories)) {
		for _, n := range []int{100_000, 10_000_000} {
			b.Run(fmt.Sprintf("%s/%d", name, n), func(b *testing.B) {
				quickest := slices.Repeat([]time.Duration{time.Hour}, 2*n)
				for b.Loop() {
					runtime.GC()
					timeSteps(factories[name](int64(n)), n, quickest)
				}
				b.ReportMetric(slices.Max(quickest).Seconds()*1000, "ms-longest")
			})
		}
	}
}

func timeSteps(p Policy, n int, quickest []time.Duration) {
	for i := range 2 * n {
		e, start := &Entry{Key: strconv.Itoa(i), Size: 1}, time.Now()
		if a, ok := p.(Admitter); ok {
			a.Admit(e)
		}
		if i >= n {
			p.Evict()
		}
		if p.Add(e); i < n {
			p.Hit(e)
			p.Hit(e)
		}
		quickest[i] = min(quickest[i], time.Since(start))
	}
}

func ExampleQueue() {
	var q Queue
	first, second := &Entry{Key: "first", Size: 10}, &Entry{Key: "second", Size: 20}
	q.Push(first)
	q.Push(second)

	// A hit under LRU moves the entry to the back.
	q.Remove(first)
	q.Push(first)

	fmt.Println(q.Pop().Key, q.Len(), q.Bytes())
	// Output: second 1 10
}

func TestQueuePanicsAtTheCallThatMisusesIt(t *testing.T) {
	for name, misuse := range map[string]func(q, other *Queue, e *Entry){
		"a second Push":               func(q, _ *Queue, e *Entry) { q.Push(e) },
		"a Remove from another queue": func(_, other *Queue, e *Entry) { other.Remove(e) },
		"a second Remove":             func(q, _ *Queue, e *Entry) { q.Remove(e); q.Remove(e) },
	} {
		t.Run(name, func(t *testing.T) {
			var q, other Queue
			e := new(Entry)
			q.Push(e)
			defer func() {
				if recover() == nil {
					t.Error("did not panic")
				}
			}()
			misuse(&q, &other, e)
		})
	}
}
