package cluster

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/record"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/rendezvous"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// The bytes of docs/formats.md. Released nodes speak them, so they never change.
// Package protocol has a message with every field set.

func goldenBytes(t *testing.T, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// zeroFields is what follows the kind in a message that sets nothing else.
const zeroFields = "00 0000 0000000000 000000000000000000 0000000000000000 000000"

// A mixedArray is a node "a" of this release, beside a member "b" that the test plays.
type mixedArray struct {
	*Node
	b     transport.Transport
	clock *vclock.Clock
}

func newMixedArray(t *testing.T, cfg Config, b transport.Handler) mixedArray {
	t.Helper()
	network, _ := transport.NewNetwork(transport.NetworkConfig{Sequential: true, Seed: 1})
	m := mixedArray{clock: vclock.New(time.Unix(1, 0))}
	cfg.Transport, _ = network.Listen("a")
	m.b, _ = network.Listen("b")
	cfg.Members, cfg.Clock, cfg.Manual, cfg.Logger = Static{{ID: "a"}, {ID: "b"}}, m.clock, true, slog.New(slog.DiscardHandler)
	err := m.b.Handle(transport.ServiceArray, b)
	if err == nil {
		m.Node, err = New(cfg)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { m.Close() })
	return m
}

func replyWith(head []byte) transport.Handler {
	return func(context.Context, transport.Message) (transport.Message, error) {
		return transport.Message{Head: head}, nil
	}
}

func TestRequestsOfALaterReleaseAreAnswered(t *testing.T) {
	m := newMixedArray(t, Config{}, nil)
	call := func(head string) ([]byte, error) {
		reply, err := m.b.Call(t.Context(), "a", transport.Request{Service: 3, Message: transport.Message{Head: goldenBytes(t, head)}})
		return reply.Head, err
	}
	for request, want := range map[string]string{
		"01 3f" + zeroFields:          "01 4b" + zeroFields, // a new operation
		"01 05" + zeroFields + "ffff": "01 42" + zeroFields, // a new field
	} {
		if got, err := call(request); !bytes.Equal(got, goldenBytes(t, want)) {
			t.Errorf("%s gives %x, %v; want %s", request, got, err, want)
		}
	}
	if _, err := call("02 01" + zeroFields); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a new version gives %v", err)
	}
}

func TestRepliesThatMeanNothingHereCostOnlyMisses(t *testing.T) {
	for name, head := range map[string]string{"version": "02 40", "status": "01 7f", "operation": "01 4b"} {
		t.Run(name, func(t *testing.T) {
			m := newMixedArray(t, Config{Quorum: QuorumMajority}, replyWith(goldenBytes(t, head+zeroFields)))
			m.Step(t.Context())
			if m.run.Serving.Vouch(t.Context()) {
				t.Error("the reply counted as a witness's word")
			}
			if m.Delete(t.Context(), "k") == nil {
				t.Error("the reply counted as the confirmation of a write")
			}
			for i := range 8 {
				obj, err := m.Fetch(t.Context(), fmt.Sprint(i), func(_ context.Context, key string) (coopcache.Object, error) {
					return coopcache.Object{Value: []byte(key)}, nil
				})
				if string(obj.Value) != fmt.Sprint(i) {
					t.Errorf("fetched %q, %v", obj.Value, err)
				}
			}
		})
	}
}

func TestNodesOfAnyReleaseComputeTheSameHashes(t *testing.T) {
	members := []coopcache.Member{{ID: "a"}, {ID: "b", Weight: 2.5}, {ID: "c", Down: true}}
	table, err := rendezvous.New(members)
	if got := peers.Digest(members, table); err != nil || got != 0x07036bb6ca058994 {
		t.Errorf("the digest of a list is %#x, %v", got, err)
	}

	var called []uint64
	m := newMixedArray(t, Config{}, func(_ context.Context, in transport.Message) (transport.Message, error) {
		var req protocol.Frame
		if req.Decode(in) == nil && req.Kind == protocol.OpInvalidate {
			called = req.IDs
		}
		return (&protocol.Frame{Kind: protocol.OK}).Encode(), nil
	})
	const a, b uint64 = 0xe6c632b61e964e1f, 0x575a0b1c44d8843f // XXH3-64 of "a" and of "b"
	if err := m.Delete(t.Context(), "k"); err != nil || !slices.Equal(called, []uint64{b, a}) {
		t.Errorf("a write names the addresses called as %#x, %v", called, err)
	}
	if w := m.dir.View().Witnesses(protocol.Roster{}); w[0].Rank != b || w[1].Rank != a {
		t.Errorf("the witnesses have the ranks %#x and %#x", w[0].Rank, w[1].Rank)
	}
}

const (
	goldenRecordKey = "\x00coopcache/array/a"
	goldenRecord    = `01 80a8d6b907
		02 01 0304
		01 0162 0506
		01 0162 0162
		07 08 09 0a 0b 0c
		01 016b 0d 0e 01 00 0f 10`
)

func TestRecordKeepsItsBytes(t *testing.T) {
	want := goldenBytes(t, goldenRecord)
	r, err := record.Decode(want)
	if err != nil {
		t.Fatal(err)
	}
	j, e, at := &r.Journal, r.Journal.Entries[0], &r.Position
	got := fmt.Sprintln(r.Admitted.Floor, r.Admitted.Versions, at.Cursors["b"].Journal, at.Cursors["b"].Number, at.Former[0].ID,
		j.ID, j.First, j.Floor, j.Lost, j.LostAt, j.ForgotAt, e.Key, e.ID, e.Version, e.Direct, e.Stuck, e.Floor, e.At)
	if want := "2 map[3:4] 5 6 b 7 8 9 10 -11ns -12ns k 13 14 true false 15 -16ns\n"; got != want {
		t.Errorf("decoded %swant    %s", got, want)
	}
	if got := r.Encode(0); !bytes.Equal(got, want) {
		t.Errorf("encoded %x\nwant    %x", got, want)
	}
}

func TestRecordOfALaterReleaseCostsOnlyTheCopies(t *testing.T) {
	for version, kept := range map[string]bool{"01": true, "02": false} {
		disk, _ := store.NewMemory(store.Config{})
		if err := disk.Put(t.Context(), goldenRecordKey, coopcache.Object{Value: goldenBytes(t, version+goldenRecord[2:])}); err != nil {
			t.Fatal(err)
		}
		m := newMixedArray(t, Config{Store: disk}, nil)
		if _, err := disk.Get(t.Context(), goldenRecordKey); err == nil || (m.held.JournalEnd().Journal == 7) != kept {
			t.Errorf("version %s: the journal is %d, and reading the record again gives %v", version, m.held.JournalEnd().Journal, err)
		}
	}
}

func FuzzRecordDecodesOrIsRefused(f *testing.F) {
	seed, _ := hex.DecodeString(strings.Join(strings.Fields(goldenRecord), ""))
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		first, err := record.Decode(b)
		if err != nil {
			return
		}
		first.Journal = journal.New(first.Journal, 1000, time.Second).State(1000)
		second, err := record.Decode(first.Encode(0))
		if err != nil || !slices.EqualFunc(first.Journal.Entries, second.Journal.Entries, func(a, b journal.Entry) bool { return a.Write == b.Write }) {
			t.Fatalf("the record did not survive being saved again: %v", err)
		}
	})
}
