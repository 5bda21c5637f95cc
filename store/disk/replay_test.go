package disk_test

import (
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/disk"
)

func readRequests(t *testing.T, src trace.Source) (requests []trace.Request) {
	t.Helper()
	for req, err := range trace.All(src) {
		if err != nil {
			t.Fatal(err)
		}
		requests = append(requests, req)
	}
	return requests
}

func stubSize(_ string, value []byte) int64 { return int64(binary.BigEndian.Uint64(value)) }

// replay runs requests as the simulator does: on stubs, in memory, on one
// goroutine. If flush is set, the store also flushes by the trace's time.
func replay(t *testing.T, requests []trace.Request, cfg disk.Config, flush bool) disk.Stats {
	t.Helper()
	clock := vclock.New(requests[0].Time)
	cfg.Clock = clock
	cfg.InMemory, cfg.Manual, cfg.Size = true, true, stubSize
	s, err := disk.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	ctx := t.Context()
	for _, req := range requests {
		if flush {
			clock.Advance(max(req.Time.Sub(clock.Now()), 0))
			s.Step(ctx)
		}
		_, err := s.Get(ctx, req.Key)
		if errors.Is(err, coopcache.ErrNotFound) {
			err = s.Put(ctx, req.Key, coopcache.Object{Value: binary.BigEndian.AppendUint64(nil, uint64(req.Size))})
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return s.Stats()
}

func TestGroupingSavesReadsOnBU(t *testing.T) {
	src, err := trace.Open(testenv.Trace(t, "bu-1995.squid.gz"), trace.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer src.Close()
	requests := readRequests(t, src)
	t.Run("written on eviction", func(t *testing.T) { compareGroupings(t, requests, false) })
	t.Run("flushed every 5 s", func(t *testing.T) { compareGroupings(t, requests, true) })
}

func compareGroupings(t *testing.T, requests []trace.Request, flush bool) {
	reads := map[disk.Grouping]float64{}
	for _, grouping := range []disk.Grouping{disk.Ungrouped, disk.Static, disk.Dynamic} {
		st := replay(t, requests, disk.Config{MaxBytes: 8 << 30, MaxMemoryBytes: 32 << 20, Grouping: grouping}, flush)
		reads[grouping] = float64(st.Reads)
		t.Logf("%-7s %d reads (%.3f) of %d MiB; %d writes of %d MiB; %d of %d prefetched objects requested",
			grouping, st.Reads, reads[grouping]/reads[disk.Ungrouped], st.ReadBytes>>20,
			st.Writes, st.WriteBytes>>20, st.PrefetchHits, st.Prefetched)
		if hits := st.MemoryHits + st.DiskHits; hits != 185_234 {
			t.Errorf("%s: %d hits, want those of an infinite cache, 185234", grouping, hits)
		}
	}
	static, dynamic := reads[disk.Static]/reads[disk.Ungrouped], reads[disk.Dynamic]/reads[disk.Ungrouped]
	if max(static, dynamic) > 0.65 || min(static, dynamic) > 0.55 {
		t.Errorf("static makes %.3f of the ungrouped reads and dynamic %.3f, want both within 0.65 and one within 0.55", static, dynamic)
	}
}

// One site serves pages with embedded objects to clients whose requests interleave.
func busySite(t *testing.T) []trace.Request {
	src, err := trace.Generate(trace.Model{Requests: 8000, Objects: 300, Embedded: 6, Size: 4 << 10, SizeSpread: 1})
	if err != nil {
		t.Fatal(err)
	}
	const clients = 16
	inOrder := readRequests(t, src)
	var requests []trace.Request
	for i := range inOrder {
		req := inOrder[i%clients*(len(inOrder)/clients)+i/clients]
		req.Key = strings.Replace(req.Key, "http://", "http://site.example/", 1)
		requests = append(requests, req)
	}
	return requests
}

func TestReplayIsDeterministic(t *testing.T) {
	requests := busySite(t)[:3000]
	for _, grouping := range []disk.Grouping{disk.Static, disk.Dynamic} {
		cfg := disk.Config{MaxBytes: 4 << 20, MaxMemoryBytes: 512 << 10, Grouping: grouping}
		first, second := replay(t, requests, cfg, true), replay(t, requests, cfg, true)
		if first != second || first.Evictions == 0 || first.Bytes > cfg.MaxBytes {
			t.Errorf("%s: want the same counts twice, from a full disk:\n%+v\n%+v", grouping, first, second)
		}
	}
}

func TestDefaultGroupingSavesReadsOnOneBusySite(t *testing.T) {
	requests := busySite(t)
	reads := func(grouping disk.Grouping) float64 {
		return float64(replay(t, requests, disk.Config{MaxMemoryBytes: 2 << 20, Grouping: grouping}, false).Reads)
	}
	none := reads(disk.Ungrouped)
	byDefault := reads("") / none
	t.Logf("of the ungrouped reads, the default makes %.2f and dynamic %.2f", byDefault, reads(disk.Dynamic)/none)
	if byDefault > 0.5 {
		t.Error("want at most half")
	}
}
