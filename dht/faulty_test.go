package dht

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/transport"
)

// fake has addr answer each request with the bytes that answer returns.
func (r *ring) fake(addr string, answer func(q request) []byte) {
	must(r.tb, r.listen(addr).Handle(transport.ServiceDHT, func(_ context.Context, msg transport.Message) (transport.Message, error) {
		q, err := decodeRequest(msg.Head)
		return transport.Message{Head: answer(q)}, err
	}))
}

func encoded(s status, from Peer, peers ...Peer) []byte { return (&reply{s, from, peers}).encode() }

// plus returns the ID that lies d above id, if the low half does not overflow.
func plus(id ID, d int) ID {
	binary.BigEndian.PutUint64(id[8:], id.number().lo+uint64(d))
	return id
}

func TestLookupRoutesRoundAHopThatAnswersNonsense(t *testing.T) {
	for name, answer := range map[string]func(self, other Peer) []byte{
		"garbage":          func(_, _ Peer) []byte { return []byte("garbage") },
		"nothing":          func(_, _ Peer) []byte { return nil },
		"refers to itself": func(self, _ Peer) []byte { return encoded(statusRefer, self, self) },
		"refers backwards": func(self, other Peer) []byte { return encoded(statusRefer, self, other) },
		"is someone else":  func(_, other Peer) []byte { return encoded(statusOK, other) },
		"repeats a dead node": func(self, _ Peer) []byte {
			return encoded(statusRefer, self, Peer{plus(self.ID, 1), "dead"})
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRing(t, 1, 20)
			bad := r.pick()
			r.crash(bad)
			asker, key := r.pick(), plus(bad.self.ID, 1)
			r.fake(bad.self.Addr, func(request) []byte { return answer(bad.self, asker.self) })
			want := closest(r.peers(), key, 1)[0]
			askers := []finder{asker, r.client(asker.self.Addr)}
			if name != "is someone else" { // only an entry itself can say who it is
				askers = append(askers, r.client(bad.self.Addr, asker.self.Addr), r.client(asker.self.Addr, bad.self.Addr))
			}
			for _, f := range askers {
				if route, err := f.Lookup(r.ctx, key, 0); err != nil || route.Home != want {
					t.Errorf("Lookup = %v, %v; want %v", route, err, want)
				}
			}
		})
	}
}

func TestEndlessReferralsEndTheLookup(t *testing.T) {
	key := Hash("key")
	for _, delay := range []time.Duration{0, defaultTimeout * 9 / 10} {
		for _, target := range []string{"fake", "nowhere"} {
			synctest.Test(t, func(t *testing.T) {
				r := ringOn(t, transport.NetworkConfig{Seed: 1})
				must(t, r.net.SetDelay(delay/2, 0))
				left := 1 << 20
				r.fake("fake", func(request) []byte {
					left--
					next := Peer{plus(key, left-1), target}
					if target == "nowhere" {
						next.Addr += fmt.Sprint(left)
					}
					return encoded(statusRefer, Peer{plus(key, left), "fake"}, next)
				})
				c := r.client("fake")
				for range 5 {
					start, calls := time.Now(), c.Stats().Calls
					_, err := c.Lookup(r.ctx, key, 0)
					if calls = c.Stats().Calls - calls; !errors.Is(err, ErrUnavailable) || calls > maxAsks || time.Since(start) > 4*defaultTimeout {
						t.Fatalf("Lookup = %v after %d calls and %v", err, calls, time.Since(start))
					}
				}
				if s := c.Stats(); s.Absent > maxAbsent || delay == 0 && target == "nowhere" && s.Dropped == 0 {
					t.Errorf("Stats = %+v, want at most %d absent and the rest dropped", s, maxAbsent)
				}
			})
		}
	}
}

func TestReplicasAreDistinctAndNoMoreThanAskedFor(t *testing.T) {
	r := newRing(t, 1, 0)
	home := Peer{Hash("home"), "home"}
	r.fake("home", func(request) []byte { return encoded(statusOK, home, home, goldenA, goldenA, goldenB) })
	if route, err := r.client("home").Lookup(r.ctx, r.key(), 3); err != nil || !slices.Equal(route.Replicas, []Peer{goldenA}) {
		t.Errorf("Lookup = %v, %v; want one replica", route, err)
	}
}

func TestPeersThatDoNotExistStayOutOfTheTables(t *testing.T) {
	r := newRing(t, 1, 12)
	bad, made := r.nodes[5], 0
	r.crash(bad)
	r.fake(bad.self.Addr, func(q request) []byte {
		ghosts := make([]Peer, 100)
		for i := range ghosts {
			made++
			ghosts[i] = Peer{plus(q.from.ID, 1<<30-made), fmt.Sprint("ghost", made)}
		}
		return encoded(statusOK, bad.self, ghosts...)
	})
	r.grow(1)
	r.step(15)
	for _, n := range r.nodes {
		if addrs := addrsOf(n.table.peers()); len(addrs) != 12 || strings.Contains(fmt.Sprint(addrs), "ghost") || n.Stats().Absent > maxAbsent {
			t.Errorf("%s knows %v, with the counts %+v", n.self.Addr, addrs, n.Stats())
		}
	}
}

func TestMistakenRequestsAreRefusedOrUndone(t *testing.T) {
	r := newRing(t, 1, 8)
	n, sender := r.pick(), r.listen("sender")
	send := func(head []byte) error {
		_, err := sender.Call(r.ctx, n.self.Addr, transport.Request{Service: transport.ServiceDHT, Message: transport.Message{Head: head}})
		return err
	}
	if err := send([]byte{9}); err == nil || !strings.Contains(err.Error(), "version is 9") || n.Stats().Malformed != 1 {
		t.Errorf("a request of another version gives %v, and the counts %+v", err, n.Stats())
	}
	must(t, send((&request{op: opProbe, avoid: r.peers()}).encode()))
	must(t, send((&request{op: opGreet, from: Peer{n.self.ID, "sender"}}).encode()))
	must(t, wrongLeaves(r.nodes))

	must(t, send((&request{op: opLeave, from: n.table.leaves.peers[2]}).encode()))
	must(t, send((&request{op: opGreet, from: Peer{r.key(), "unreachable"}}).encode()))
	n.Step(r.ctx)
	must(t, wrongLeaves(r.nodes))
}
