package cachetest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

// TestStore checks the contract of [coopcache.Store]. For each rule it calls
// newStore, on another goroutine, and afterwards closes the store if that is an
// [io.Closer]. The store must be empty, must judge expiry by clock, and must keep
// at least the last 256 KiB that it was given. The clock runs in real time, but
// its Now may jump ahead by minutes.
func TestStore(newStore func(clock coopcache.Clock) (coopcache.Store, error)) error {
	return checkRules([]rule[storeSubject]{
		{"an absent key is ErrNotFound, and may be deleted", checkAbsent},
		{"a key is any bytes, and a value may be empty", checkKeys},
		{"Put replaces, and Delete removes", checkReplace},
		{"versions rise, and are never lowered", checkVersions},
		{"an expired object is a miss", checkExpiry},
		{"the limits are those of CheckSize", checkLimits},
		{"a read gives the last write or a miss", checkHistory},
		{"concurrent reads never go back past a finished write", checkConcurrentWrites},
	}, func(check func(storeSubject) error) error {
		clock := &jumpingClock{}
		s, err := newStore(clock)
		if err != nil {
			return fmt.Errorf("making the store: %w", err)
		}
		return closeAfter(s, func() error { return check(storeSubject{s, clock}) })
	})
}

func closeAfter(s coopcache.Store, check func() error) (err error) {
	if closer, ok := s.(io.Closer); ok {
		defer func() { err = errors.Join(err, closer.Close()) }()
	}
	return check()
}

// A jumpingClock lets a subject's own timers run, as a cluster's must.
type jumpingClock struct {
	coopcache.SystemClock
	ahead atomic.Int64
}

func (c *jumpingClock) Now() time.Time { return time.Now().Add(time.Duration(c.ahead.Load())) }

type storeSubject struct {
	coopcache.Store
	clock *jumpingClock
}

func object(value string) coopcache.Object { return coopcache.Object{Value: []byte(value)} }

// holds checks that key has a value, and returns its object.
func holds(ctx context.Context, s coopcache.Store, key, value string) (coopcache.Object, error) {
	obj, err := s.Get(ctx, key)
	if err != nil || string(obj.Value) != value {
		return obj, fmt.Errorf("Get(%.40q) = %.40q, %s; want %.40q", key, obj.Value, errorText(err), value)
	}
	return obj, nil
}

func errorText(err error) string {
	if err == nil {
		return "no error"
	}
	return err.Error()
}

func has(ctx context.Context, s coopcache.Store, key, value string) error {
	_, err := holds(ctx, s, key, value)
	return err
}

func lacks(ctx context.Context, s coopcache.Store, key string) error {
	if obj, err := s.Get(ctx, key); !errors.Is(err, coopcache.ErrNotFound) {
		return fmt.Errorf("Get(%.40q) = %.40q, %s; want ErrNotFound", key, obj.Value, errorText(err))
	}
	return nil
}

// The checks below list their steps in cmp.Or, which runs them all in order and gives the first error.

func checkAbsent(ctx context.Context, s storeSubject) error {
	return cmp.Or(lacks(ctx, s, "k"), s.Delete(ctx, "k"), lacks(ctx, s, "k"))
}

func checkKeys(ctx context.Context, s storeSubject) (err error) {
	long := strings.Repeat("k", coopcache.MaxKeySize-1)
	keys := []string{"", "a", "A", "a ", " a", "a b", "a+b", "a%20b", "a/b", "a//b", "a/../b", "b", "a?b#c",
		"a\x00", "a\r\n", "\xff", "\xfe", "\u00e9", "e\u0301", long + "1", long + "2"}
	for i, key := range keys {
		err = cmp.Or(err, s.Put(ctx, key, object(strconv.Itoa(i))))
	}
	for i, key := range keys {
		err = cmp.Or(err, has(ctx, s, key, strconv.Itoa(i)))
	}
	return cmp.Or(err, s.Put(ctx, "empty", object("")), has(ctx, s, "empty", ""))
}

func checkReplace(ctx context.Context, s storeSubject) error {
	putErr := s.Put(ctx, "k", coopcache.Object{Value: []byte("old"), Tier: "ignored"})
	old, err := holds(ctx, s, "k", "old")
	err = cmp.Or(putErr, err, s.Put(ctx, "other", object("kept")),
		s.Put(ctx, "k", object("new")), has(ctx, s, "k", "new"),
		s.Delete(ctx, "k"), lacks(ctx, s, "k"), has(ctx, s, "other", "kept"))
	switch {
	case err != nil:
		return err
	case string(old.Value) != "old":
		return fmt.Errorf("a value that Get had returned changed to %q", old.Value)
	case old.Tier == "" || old.Tier == "ignored" || old.Tier == coopcache.TierOrigin:
		return fmt.Errorf("a read has the tier %q; want the name of the store", old.Tier)
	}
	return nil
}

func checkVersions(ctx context.Context, s storeSubject) error {
	var last uint64
	for i := range 5 {
		obj, least := object(strconv.Itoa(i)), last+1
		switch i {
		case 2:
			if err := s.Delete(ctx, "k"); err != nil {
				return err
			}
		case 3: // a copy from a store that is a little ahead
			obj.Version, least = last+1e6, last+1e6
		}
		putErr := s.Put(ctx, "k", obj)
		got, err := holds(ctx, s, "k", string(obj.Value))
		if err = cmp.Or(putErr, err); err != nil {
			return err
		}
		if last = got.Version; last < least {
			return fmt.Errorf("write %d, with version %d, reads as version %d; want at least %d", i+1, obj.Version, last, least)
		}
	}
	return nil
}

func checkExpiry(ctx context.Context, s storeSubject) error {
	expires := s.clock.Now().Add(time.Minute)
	err := cmp.Or(s.Put(ctx, "k", object("for ever")), s.Put(ctx, "k", coopcache.Object{Value: []byte("brief"), Expires: expires}))
	got, getErr := holds(ctx, s, "k", "brief")
	if err = cmp.Or(err, getErr); err != nil {
		return err
	}
	if early := expires.Sub(got.Expires); early < -time.Millisecond || early > time.Second {
		return fmt.Errorf("an object that expires at %v reads as expiring at %v", expires, got.Expires)
	}
	s.clock.ahead.Add(int64(2 * time.Minute))
	return cmp.Or(lacks(ctx, s, "k"),
		s.Put(ctx, "k2", object("old")), s.Put(ctx, "k2", coopcache.Object{Value: []byte("dead"), Expires: expires}), lacks(ctx, s, "k2"))
}

func checkLimits(ctx context.Context, s storeSubject) error {
	huge := make([]byte, coopcache.MaxValueSize+1)
	if err := s.Put(ctx, "k", coopcache.Object{Value: huge}); !errors.Is(err, coopcache.ErrTooLarge) {
		return fmt.Errorf("a value over MaxValueSize gave %s; want ErrTooLarge", errorText(err))
	}
	if err := s.Put(ctx, strings.Repeat("k", coopcache.MaxKeySize+1), object("v")); !errors.Is(err, coopcache.ErrTooLarge) {
		return fmt.Errorf("a key over MaxKeySize gave %s; want ErrTooLarge", errorText(err))
	}
	largest := huge[:coopcache.MaxValueSize]
	if err := cmp.Or(s.Put(ctx, "k", object("old")), s.Put(ctx, "k", coopcache.Object{Value: largest})); err != nil {
		return fmt.Errorf("a value of MaxValueSize, which may be dropped but not refused: %w", err)
	}
	return hasOrLacks(ctx, s, "k", largest)
}

// hasOrLacks accepts a miss or value. For a nil value it accepts only a miss.
func hasOrLacks(ctx context.Context, s coopcache.Store, key string, value []byte) error {
	obj, err := s.Get(ctx, key)
	if errors.Is(err, coopcache.ErrNotFound) || err == nil && value != nil && bytes.Equal(obj.Value, value) {
		return nil
	}
	return fmt.Errorf("Get(%q) = %.20q (%d bytes), %s; want a miss or %.20q (%d bytes)", key, obj.Value, len(obj.Value), errorText(err), value, len(value))
}

// checkHistory writes a few megabytes, so that a small store evicts on the way.
func checkHistory(ctx context.Context, s storeSubject) (err error) {
	r := rand.New(rand.NewPCG(1, 2))
	last := map[string][]byte{}
	for step := 0; step < 1000 && err == nil; step++ {
		switch key, action := strconv.Itoa(r.IntN(100)), r.IntN(10); {
		case action < 4:
			last[key] = bytes.Repeat(fmt.Appendf(nil, "%7d;", step), 1<<r.IntN(14))
			err = s.Put(ctx, key, coopcache.Object{Value: bytes.Clone(last[key])})
		case action < 5:
			delete(last, key)
			err = s.Delete(ctx, key)
		default:
			err = hasOrLacks(ctx, s, key, last[key])
		}
	}
	return err
}

// checkConcurrentWrites has each goroutine count up in its own key, and read all the keys.
func checkConcurrentWrites(ctx context.Context, s storeSubject) error {
	var finished [4]atomic.Int64
	return spawnAll(len(finished), func(me int) error {
		for n := range int64(100) {
			if err := s.Put(ctx, strconv.Itoa(me), object(strconv.FormatInt(n, 10))); err != nil {
				return err
			}
			finished[me].Store(n)
			other := int(n) % len(finished)
			least := finished[other].Load()
			obj, err := s.Get(ctx, strconv.Itoa(other))
			if errors.Is(err, coopcache.ErrNotFound) {
				continue
			}
			if got, parseErr := strconv.ParseInt(string(obj.Value), 10, 64); err != nil || parseErr != nil || got < least {
				return fmt.Errorf("after write %d had returned, Get = %q, %s", least, obj.Value, errorText(err))
			}
		}
		return nil
	})()
}
