package backupicp

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

// lie makes every station answer each Lookup with reply, and confirm anything else.
func (c *cluster) lie(reply func(Name) transport.Message) {
	for _, s := range c.stations {
		liar := func(_ context.Context, raw transport.Message) (transport.Message, error) {
			req, err := Decode(raw)
			if req.Op == OpLookup {
				return reply(req.Name), err
			}
			return Message{Op: OpDone, Name: req.Name}.Encode(), err
		}
		end := s.caller.transport
		if err := errors.Join(end.Handle(transport.ServiceBackup, nil), end.Handle(transport.ServiceBackup, liar)); err != nil {
			c.Fatal(err)
		}
	}
}

func hitWith(value []byte) func(Name) transport.Message {
	return func(name Name) transport.Message { return Message{Op: OpHit, Name: name, Value: value}.Encode() }
}

func TestStationsSeeNeitherURLNorBody(t *testing.T) {
	c := newCluster(t, 3, TierConfig{})
	first, _ := c.backUp("http://example.com/secret", "secret body")
	second, _ := c.backUp("http://example.com/secret", "secret body")
	raw := first.Encode()
	if bytes.Contains(slices.Concat(raw.Head, raw.Body), []byte("secret")) {
		t.Fatalf("plain text on the wire: %q", raw)
	}
	if first.Name == second.Name || bytes.Equal(first.Value, second.Value) {
		t.Fatal("a station can tell that two backups are of one object")
	}
}

func TestEachKindOfLieIsACountedMiss(t *testing.T) {
	type sealed struct{ replaced, current, other []byte }
	for name, lie := range map[string]func(sealed) func(Name) transport.Message{
		"the replaced object":  func(s sealed) func(Name) transport.Message { return hitWith(s.replaced) },
		"another key's object": func(s sealed) func(Name) transport.Message { return hitWith(s.other) },
		"a truncated object":   func(s sealed) func(Name) transport.Message { return hitWith(s.current[1:]) },
		"an empty object":      func(sealed) func(Name) transport.Message { return hitWith(nil) },
		"a flipped bit": func(s sealed) func(Name) transport.Message {
			return hitWith(append([]byte{s.current[0] ^ 1}, s.current[1:]...))
		},
		"no message": func(sealed) func(Name) transport.Message {
			return func(Name) transport.Message { return transport.Message{Head: []byte("hello")} }
		},
		"the wrong reply": func(sealed) func(Name) transport.Message {
			return func(name Name) transport.Message { return Message{Op: OpDone, Name: name}.Encode() }
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, TierConfig{})
			replaced, _ := c.backUp("a", "old")
			current, _ := c.backUp("a", "new")
			other, _ := c.backUp("b", "other")
			c.lie(hitWith(current.Value))
			c.want("a", "new") // a liar that tells the truth is believed
			c.lie(lie(sealed{replaced.Value, current.Value, other.Value}))
			c.want("a", "")
			if n := c.tier.Stats().BadAnswers; n != 1 {
				t.Fatalf("%d bad answers counted, want 1", n)
			}
		})
	}
}

func TestStationCannotBringBackADeletedObject(t *testing.T) {
	c := newCluster(t, 3, TierConfig{})
	sent, _ := c.backUp("a", "1")
	c.lie(hitWith(sent.Value))
	c.delete("a")
	c.want("a", "")
	c.drain()
	c.want("a", "")
}

func TestStationCannotExtendAnObjectsLife(t *testing.T) {
	c := newCluster(t, 3, TierConfig{})
	c.onEvent = func(m Message) {
		if m.Op == OpStore && m.Replica {
			c.lie(hitWith(m.Value))
		}
	}
	stored := coopcache.Object{Value: []byte("1"), Expires: c.clock.Now().Add(time.Minute), Version: 7}
	if err := c.tier.Put(bg, "a", stored); err != nil {
		t.Fatal(err)
	}
	c.drain()
	if got := must(c.tier.Get(bg, "a")); got.Version != 7 || !got.Expires.Equal(stored.Expires) {
		t.Fatalf("got version %d, expiry %v", got.Version, got.Expires)
	}
	c.clock.Advance(time.Minute)
	c.want("a", "")
}

func TestSealIsBoundToItsKeyAndProcess(t *testing.T) {
	ours, restarted := must(newSealer(rand.Reader, newGCM)), must(newSealer(rand.Reader, newGCM))
	sealed := ours.seal(1, "a", coopcache.Object{Value: []byte("1")})
	if _, err := ours.open(1, "b", sealed); err == nil {
		t.Error("it opens under another key")
	}
	if _, err := restarted.open(1, "a", sealed); err == nil {
		t.Error("it opens in another process")
	}
}

func FuzzOpen(f *testing.F) {
	s := must(newSealer(bytes.NewReader(make([]byte, 72)), newGCM))
	genuine := s.seal(1, "key", coopcache.Object{Value: []byte("value")})
	f.Add(genuine)
	f.Fuzz(func(t *testing.T, sealed []byte) {
		if _, err := s.open(1, "key", sealed); (err == nil) != bytes.Equal(sealed, genuine) {
			t.Fatalf("open(%x) = %v", sealed, err)
		}
	})
}
