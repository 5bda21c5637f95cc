package trace_test

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/sim/trace"
)

func TestBinaryKeysAreTheIDsInDecimal(t *testing.T) {
	ids := []uint64{0, math.MaxUint64}
	for power := uint64(1); len(ids) < 62; power *= 10 {
		ids = append(ids, power-1, power, power+1)
	}
	r := rand.New(rand.NewPCG(1, 2))
	for i := range uint64(10_000) { // every group of four digits, in each half of a word
		ids = append(ids, r.Uint64()>>r.IntN(64), i*10_001)
	}
	var log strings.Builder
	for _, id := range ids {
		log.WriteString(oracleRecord(id, 1, -1))
	}
	got := readText(log.String(), trace.Config{})
	if len(got.requests) != len(ids) {
		t.Fatalf("read %d of %d; error %v", len(got.requests), len(ids), got.err)
	}
	for i, req := range got.requests {
		if want := strconv.FormatUint(ids[i], 10); req.Key != want {
			t.Fatalf("got the key %q, want %s", req.Key, want)
		}
	}
}

func lcsTrace(version uint64, recordSize int, sizes ...uint64) string {
	const magic = 0x123456789abcdef0
	b := make([]byte, 8192+recordSize*len(sizes))
	binary.LittleEndian.PutUint64(b, magic)
	binary.LittleEndian.PutUint64(b[8:], version)
	binary.LittleEndian.PutUint64(b[8184:], magic)
	for i, size := range sizes {
		record := b[8192+i*recordSize:]
		binary.LittleEndian.PutUint32(record, uint32(noon.Unix()))
		binary.LittleEndian.PutUint64(record[4:], uint64(i))
		binary.LittleEndian.PutUint64(record[12:], size)
	}
	return string(b)
}

func TestLCSRecordsAreAsWideAsTheirVersionSays(t *testing.T) {
	const wide = 1<<32 + 7 // before version 3, the upper half is another field
	for _, tc := range []struct {
		version    uint64
		recordSize int
		size       int64
	}{{1, 24, 7}, {2, 28, 7}, {3, 36, wide}, {8, 100, wide}} {
		want := []trace.Request{{Time: noon, Key: "0", Size: tc.size}, {Time: noon, Key: "1", Size: 9}}
		readText(lcsTrace(tc.version, tc.recordSize, wide, 9), trace.Config{}).mustBe(t, want, "")
	}
}
