package policy

import (
	"fmt"
	"strings"
	"testing"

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
		g := ghost{maxBytes: 8, places: map[uint32]uint32{}}
		var model string // one letter a key, oldest first
		for _, op := range rapid.SliceOfN(rapid.StringMatching(`[+-][a-l]`), 200, 400).Draw(t, "ops") {
			key := op[1:]
			held := strings.Contains(model, key)
			if op[0] == '-' {
				if got := g.take(key); got != held {
					t.Fatalf("take(%q) = %v with %q held", key, got, model)
				}
				model = strings.Replace(model, key, "", 1)
			} else if g.add(key, 1); !held {
				model = (model + key)[max(len(model)-7, 0):]
			}
			if len(g.queue) > 2*8+16+8 {
				t.Fatalf("%d slots for %d keys", len(g.queue), len(model))
			}
		}
	})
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
