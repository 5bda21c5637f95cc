package disk_test

import (
	"encoding/binary"
	"errors"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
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

// replay runs requests as the simulator does: on stubs, in memory, on one goroutine.
func replay(t *testing.T, requests []trace.Request, cfg disk.Config) disk.Stats {
	t.Helper()
	cfg.InMemory, cfg.Manual, cfg.Size = true, true, stubSize
	s, err := disk.Open(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	ctx := t.Context()
	for _, req := range requests {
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
	src, err := trace.Open(testenv.Trace(t, "bu-1995.squid.gz"), trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer src.Close()
	requests := readRequests(t, src)

	reads := map[disk.Grouping]float64{}
	for _, grouping := range []disk.Grouping{disk.Ungrouped, disk.Static, disk.Dynamic} {
		st := replay(t, requests, disk.Config{MaxBytes: 8 << 30, MaxMemoryBytes: 32 << 20, Grouping: grouping})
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
