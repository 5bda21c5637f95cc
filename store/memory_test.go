package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store/policy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	bg    = context.Background()
	epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

	policies = []policy.Factory{policy.LRU, policy.FIFO, policy.CLOCK, policy.LFU, policy.SIEVE, policy.S3FIFO, policy.GDSF, policy.ARC, policy.WTinyLFU}
)

// fataler is what testing.T and rapid.T have in common.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func valueSize(_ string, value []byte) int64 { return int64(len(value)) }

func newMemory(t fataler, cfg Config) *Memory {
	t.Helper()
	m, err := NewMemory(cfg)
	if err != nil {
		t.Fatalf("NewMemory: %v", err)
	}
	return m
}

func put(t fataler, s coopcache.Store, key, value string) {
	t.Helper()
	if err := s.Put(bg, key, coopcache.Object{Value: []byte(value)}); err != nil {
		t.Fatalf("Put(%q): %v", key, err)
	}
}

// want checks the key's value; "" stands for a miss.
func want(t fataler, s coopcache.Store, key, value string) coopcache.Object {
	t.Helper()
	obj, err := s.Get(bg, key)
	if value == "" && !errors.Is(err, coopcache.ErrNotFound) || value != "" && (err != nil || string(obj.Value) != value) {
		t.Fatalf("Get(%q) = %q, %v; want %q", key, obj.Value, err, value)
	}
	return obj
}

// checkInvariants holds whenever no call is under way.
func (m *Memory) checkInvariants() error {
	var sum, count, expiring int64
	var err error
	for e := range m.table.entries.all() {
		sum += e.Size
		count++
		if *m.table.roster.places.At(int(e.place)) != e {
			err = fmt.Errorf("%q is not at its place in the roster", e.Key)
		}
		if !e.expires.IsZero() {
			expiring++
			if m.table.expiries.at(int(e.expiryIndex)) != e {
				err = fmt.Errorf("%q is not at its place in the expiry heap", e.Key)
			}
		}
	}
	switch t := &m.table; {
	case sum != t.bytes || count != int64(t.entries.len) || expiring != int64(t.expiries.Len()):
		return fmt.Errorf("table counts %d bytes, %d objects and %d expiries; it holds %d, %d and %d", t.bytes, int64(t.entries.len), t.expiries.Len(), sum, count, expiring)
	case count != int64(t.roster.places.Len()-t.roster.vacant.Len()):
		return fmt.Errorf("the roster has %d places and %d vacant for %d objects", t.roster.places.Len(), t.roster.vacant.Len(), count)
	case sum > t.maxBytes:
		return fmt.Errorf("%d bytes in a budget of %d", sum, t.maxBytes)
	case len(m.leases)+len(m.traffic) > 0:
		return fmt.Errorf("%d leases and %d tier calls left behind", len(m.leases), len(m.traffic))
	}
	return err
}

func TestInvariantCheckerSeesALostEntry(t *testing.T) {
	m := newMemory(t, Config{})
	put(t, m, "a", "1")
	m.table.entries.delete("a")
	if m.checkInvariants() == nil {
		t.Fatal("the checker passed a table that counts an entry that it does not hold")
	}
}

func TestBadConfigNamesTheField(t *testing.T) {
	for field, cfg := range map[string]Config{
		"MaxBytes": {MaxBytes: -1},
		"Tiers[0]": {Tiers: []TierConfig{{}}},
		"9 tiers":  {Tiers: make([]TierConfig, 9)},
		"Policy":   {Policy: func(int64) policy.Policy { return nil }},
	} {
		if _, err := NewMemory(cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), field) {
			t.Errorf("error for bad %s = %v", field, err)
		}
	}
}

func TestOversizedWriteIsRefusedAndLosesNothing(t *testing.T) {
	m := newMemory(t, Config{})
	put(t, m, "a", "1")
	huge := coopcache.Object{Value: make([]byte, coopcache.MaxValueSize+1)}
	longKey := strings.Repeat("k", coopcache.MaxKeySize+1)
	_, loadErr := m.Fetch(bg, "b", func(context.Context, string) (coopcache.Object, error) { return huge, nil })
	_, keyErr := m.Fetch(bg, longKey, loads("x"))
	for _, err := range []error{m.Put(bg, "a", huge), m.Put(bg, longKey, coopcache.Object{}), loadErr, keyErr} {
		if !errors.Is(err, coopcache.ErrTooLarge) {
			t.Errorf("got %v, want ErrTooLarge", err)
		}
	}
	want(t, m, "a", "1")
}

func TestKeysAndOverheadCountAgainstTheBudget(t *testing.T) {
	m := newMemory(t, Config{MaxBytes: 10_000})
	for i := range 100 {
		put(t, m, fmt.Sprintf("%0256d", i), "")
	}
	if got, limit := m.Stats().Objects, int64(10_000/(256+entryOverhead)); got != limit {
		t.Fatalf("%d empty values fit, want %d", got, limit)
	}
}

func TestValueDoesNotPinALargerBuffer(t *testing.T) {
	m := newMemory(t, Config{})
	buffer := bytes.Repeat([]byte("x"), 1<<20)
	if err := m.Put(bg, "a", coopcache.Object{Value: buffer[:3]}); err != nil {
		t.Fatal(err)
	}
	if obj := want(t, m, "a", "xxx"); &obj.Value[0] == &buffer[0] {
		t.Fatal("three bytes keep a megabyte alive")
	}
}

func TestObjectExpiresOnTheSystemClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMemory(t, Config{})
		if err := m.Put(bg, "a", coopcache.Object{Value: []byte("1"), Expires: time.Now().Add(time.Minute)}); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute - 1)
		want(t, m, "a", "1")
		time.Sleep(time.Nanosecond)
		want(t, m, "a", "")
		if s := m.Stats(); s.Expirations != 1 || s.Bytes != 0 {
			t.Fatalf("stats after expiry: %+v", s)
		}
	})
}

func TestExpiredObjectsGoBeforeLiveOnes(t *testing.T) {
	clock := vclock.New(epoch)
	var evicted []string
	m := newMemory(t, Config{MaxBytes: 2, Size: valueSize, Policy: policy.LRU, Clock: clock,
		OnEvict: func(key string, _ coopcache.Object) { evicted = append(evicted, key) }})
	put(t, m, "oldest", "1")
	if err := m.Put(bg, "brief", coopcache.Object{Value: []byte("2"), Expires: epoch.Add(time.Second)}); err != nil {
		t.Fatal(err)
	}
	clock.Advance(time.Second)
	put(t, m, "third", "3")
	put(t, m, "fourth", "4")
	put(t, m, "fourth", "5")
	if !slices.Equal(evicted, []string{"brief", "oldest"}) {
		t.Fatalf("evicted %q", evicted)
	}
}

func TestOnEvictMayCallTheStore(t *testing.T) {
	var m *Memory
	var seen int64
	m = newMemory(t, Config{MaxBytes: 1, Size: valueSize, OnEvict: func(string, coopcache.Object) { seen = m.Stats().Evictions }})
	put(t, m, "a", "1")
	put(t, m, "b", "2")
	if seen != 1 {
		t.Fatalf("the callback saw %d evictions, want 1", seen)
	}
}

func TestVersionsRiseAndGivenOnesAreKept(t *testing.T) {
	m := newMemory(t, Config{Clock: vclock.New(epoch)})
	copied := uint64(epoch.Add(time.Hour).UnixNano())
	if err := m.Put(bg, "a", coopcache.Object{Value: []byte("1"), Version: copied}); err != nil {
		t.Fatal(err)
	}
	if got := want(t, m, "a", "1").Version; got != copied {
		t.Fatalf("version %d, want %d", got, copied)
	}
	put(t, m, "a", "2")
	if got := want(t, m, "a", "2").Version; got <= copied {
		t.Fatalf("version %d is not above %d", got, copied)
	}
}

func TestHitAllocatesNothing(t *testing.T) {
	for _, p := range policies {
		m := newMemory(t, Config{Policy: p})
		if err := m.Put(bg, "a", coopcache.Object{Expires: time.Now().Add(time.Hour)}); err != nil {
			t.Fatal(err)
		}
		if n := testing.AllocsPerRun(100, func() { _, _ = m.Fetch(bg, "a", nil) }); n != 0 {
			t.Errorf("%T: a hit allocates %v times", m.table.policy, n)
		}
		if n := m.Stats().Hits; n != 101 { // AllocsPerRun warms up with one more
			t.Errorf("%T: %d hits counted, want 101", m.table.policy, n)
		}
	}
}

func TestClosedCacheRefusesCalls(t *testing.T) {
	m := newMemory(t, Config{})
	put(t, m, "a", "1")
	if err := errors.Join(m.Close(), m.Close()); err != nil {
		t.Fatal(err)
	}
	_, getErr := m.Get(bg, "a")
	_, fetchErr := m.Fetch(bg, "a", loads("x"))
	for _, err := range []error{getErr, fetchErr, m.Put(bg, "a", coopcache.Object{}), m.Delete(bg, "a")} {
		if !errors.Is(err, coopcache.ErrClosed) {
			t.Errorf("got %v, want ErrClosed", err)
		}
	}
}

func TestCloseFreesTheValues(t *testing.T) {
	for i, p := range policies {
		m, value := newMemory(t, Config{Policy: p}), make([]byte, 1024)
		held := weak.Make(&value[0])
		if err := errors.Join(m.Put(bg, "a", coopcache.Object{Value: value}), m.Close()); err != nil {
			t.Fatal(err)
		}
		if runtime.GC(); held.Value() != nil {
			t.Errorf("under policy %d a closed cache keeps its values alive", i)
		}
		runtime.KeepAlive(m)
	}
}

// With a tier that holds everything, the stack must behave exactly like a map.
func TestStackAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		clock := vclock.New(epoch)
		var tiers []TierConfig
		for _, maxBytes := range []int64{15, 1 << 20} {
			lower := newMemory(t, Config{MaxBytes: maxBytes, Size: valueSize, Clock: clock})
			tiers = append(tiers, TierConfig{Store: lower, WriteThrough: rapid.Bool().Draw(t, "through")})
		}
		m := newMemory(t, Config{MaxBytes: 20, Size: valueSize, Clock: clock, Tiers: tiers,
			Policy: policies[rapid.IntRange(0, len(policies)-1).Draw(t, "policy")]})
		model := map[string]coopcache.Object{}
		keys := rapid.StringMatching(`[a-f]`)
		draw := func(t *rapid.T) coopcache.Object {
			obj := coopcache.Object{Value: []byte(rapid.StringMatching(`[a-z]{1,24}`).Draw(t, "value"))}
			if rapid.Bool().Draw(t, "expires") {
				obj.Expires = clock.Now().Add(time.Duration(rapid.IntRange(0, 3).Draw(t, "seconds")) * time.Second)
			}
			return obj
		}
		live := func(key string) string {
			if model[key].Expired(clock.Now()) {
				return ""
			}
			return string(model[key].Value)
		}
		must := func(t *rapid.T, err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"":     func(t *rapid.T) { must(t, m.checkInvariants()) },
			"tick": func(*rapid.T) { clock.Advance(time.Second) },
			"get":  func(t *rapid.T) { key := keys.Draw(t, "key"); want(t, m, key, live(key)) },
			"inspect": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				info, err := m.Inspect(bg, key)
				if held := live(key) != ""; m.Has(bg, key) != held || (err == nil) != held || info.Size != len(live(key)) {
					t.Fatalf("Inspect(%q) = %+v, %v, and Has = %v; want %q", key, info, err, m.Has(bg, key), live(key))
				}
			},
			"list": func(t *rapid.T) {
				sizes := map[string]int{}
				for _, info := range listAll(t, m, rapid.IntRange(0, 3).Draw(t, "limit"), func() {}) {
					sizes[info.Key] = info.Size
				}
				for key := range model {
					if sizes[key] != len(live(key)) {
						t.Fatalf("%q is listed with %d bytes; want %q", key, sizes[key], live(key))
					}
					delete(sizes, key)
				}
				if len(sizes) > 0 {
					t.Fatalf("deleted keys are listed: %v", sizes)
				}
			},
			"put": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				model[key] = draw(t)
				must(t, m.Put(bg, key, model[key]))
			},
			"delete": func(t *rapid.T) {
				key := keys.Draw(t, "key")
				delete(model, key)
				must(t, m.Delete(bg, key))
			},
			"fetch": func(t *rapid.T) {
				key, loaded := keys.Draw(t, "key"), draw(t)
				if live(key) == "" {
					model[key] = loaded
				}
				got, err := m.Fetch(bg, key, func(context.Context, string) (coopcache.Object, error) { return loaded, nil })
				if err != nil || !bytes.Equal(got.Value, model[key].Value) {
					t.Fatalf("Fetch(%q) = %q, %v; want %q", key, got.Value, err, model[key].Value)
				}
			},
		})
	})
}
