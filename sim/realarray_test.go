package sim_test

import (
	"context"
	"encoding/binary"
	"log/slog"
	"math"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

// startRealArray starts four members that run their own loops, as those of the serve command do.
func startRealArray(t *testing.T, maxBytes int64) (members []*cluster.Node) {
	logger := slog.New(slog.DiscardHandler)
	network, err := transport.NewNetwork(transport.NetworkConfig{Seed: 1, Logger: logger})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { network.Close() })
	size := func(_ string, value []byte) int64 {
		if len(value) != 8 {
			return int64(len(value))
		}
		return int64(binary.BigEndian.Uint64(value))
	}
	names := []string{"member-1", "member-2", "member-3", "member-4"}
	for _, name := range names {
		end, err := network.Listen(name)
		if err != nil {
			t.Fatal(err)
		}
		memory, err := store.NewMemory(store.Config{MaxBytes: maxBytes - maxBytes/8, Policy: policy.LRU, Size: size})
		if err != nil {
			t.Fatal(err)
		}
		member, err := cluster.New(cluster.Config{
			Transport: end, Members: cluster.Addrs(names...), Store: memory, MaxHotBytes: maxBytes / 8, Size: size, Logger: logger,
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { member.Close() })
		members = append(members, member)
	}
	time.Sleep(5 * time.Second) // of the bubble's time, in which they meet
	return members
}

func realArrayHitRate(t *testing.T, m trace.Model, maxBytes int64) (rate float64) {
	synctest.Test(t, func(t *testing.T) {
		members := startRealArray(t, maxBytes)
		g, err := trace.Generate(m)
		if err != nil {
			t.Fatal(err)
		}
		loads := 0
		for req, err := range trace.All(g) {
			if err != nil {
				t.Fatal(err)
			}
			client, _ := strconv.Atoi(req.Client[1:])
			_, err = members[client%len(members)].Fetch(t.Context(), req.Key, func(context.Context, string) (coopcache.Object, error) {
				loads++
				return coopcache.Object{Value: binary.BigEndian.AppendUint64(nil, uint64(req.Size))}, nil
			})
			if err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Duration(float64(time.Second) / m.Rate))
		}
		rate = 1 - float64(loads)/float64(m.Requests)
	})
	return rate
}

func TestArrayHitsAsOftenAsARealOneAtAnyRate(t *testing.T) {
	if testing.Short() {
		t.Skip("replays 8,000 requests four times")
	}
	const maxBytes = 2 * mib
	for _, rate := range []float64{10, 10_000} {
		m := trace.Model{Requests: 8000, Objects: 3000, Rate: rate, Seed: 1}
		simulated := run(t, generated(t, m), sim.Config{Scheme: sim.Array{}, Policy: policy.LRU, MaxBytes: maxBytes}).HitRate()
		actual := realArrayHitRate(t, m, maxBytes)
		t.Logf("%v requests a second: %.4f simulated, %.4f in members with their own loops", rate, simulated, actual)
		if math.Abs(simulated-actual) > 0.01 {
			t.Error("want them within a point")
		}
	}
}
