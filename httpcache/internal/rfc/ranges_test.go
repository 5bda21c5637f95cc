package rfc

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func selectRange(length int64, value string) (int, []Span) {
	status, first, all := (&Response{Status: http.StatusOK, Length: length}).SelectRange(http.Header{"Range": {value}})
	if all == nil {
		all = []Span{first}
	}
	return status, all
}

func TestRangeSelectsItsBytes(t *testing.T) {
	const whole, none = "200 [{0 100}]", "416 [{0 0}]"
	for value, want := range map[string]string{
		"bytes=0-0": "206 [{0 1}]", "BYTES=90-": "206 [{90 100}]", "bytes=-500": "206 [{0 100}]", "bytes=99-99999999999999999999999": "206 [{99 100}]",
		"bytes=50-59, ,0-9": "206 [{50 60} {0 10}]", "bytes=50-59,0-9,5-20": "206 [{0 21} {50 60}]", "bytes=100-,3-4": "206 [{3 5}]",
		"bytes=100-": none, "bytes=-0": none,
		"bytes=": whole, "bytes=-": whole, "bytes=5": whole, "bytes=5-4": whole, "bytes=+1-2": whole, "bytes=0-1,x": whole, "items=0-1": whole,
		"bytes=" + strings.Repeat("0-0,", MaxRanges): "206 [{0 1}]", "bytes=" + strings.Repeat("0-0,", MaxRanges+1): whole,
	} {
		if status, spans := selectRange(100, value); fmt.Sprint(status, spans) != want {
			t.Errorf("%.40s: got %d %v, want %s", value, status, spans, want)
		}
	}
}

func TestRandomRangesGetEachOfTheirBytesOnce(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		length := 1 + rng.IntN(60)
		want, got := make([]int, length), make([]int, length)
		var specs []string
		for range 1 + rng.IntN(4) {
			first, n := rng.IntN(70), rng.IntN(20)
			spec, end := fmt.Sprintf("%d-%d", first, first+n), first+n+1
			switch rng.IntN(4) {
			case 0:
				spec, end = fmt.Sprintf("%d-", first), length
			case 1:
				spec, first, end = fmt.Sprintf("-%d", n), max(length-n, 0), length
			}
			for specs = append(specs, spec); first < min(end, length); first++ {
				want[first] = 1
			}
		}
		_, spans := selectRange(int64(length), "bytes="+strings.Join(specs, ","))
		for _, span := range spans {
			for i := span.Start; i < span.End; i++ {
				got[i]++
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("%v of %d bytes: got %v", specs, length, spans)
		}
	}
}

func TestWidenedRangeHoldsTheChunksOfTheFirst(t *testing.T) {
	const size = 8
	rng := rand.New(rand.NewPCG(2, 2))
	for range 5000 {
		length, first, n := 1+rng.Int64N(60), rng.IntN(70), rng.IntN(20)
		value := []string{fmt.Sprintf("bytes=%d-%d", first, first+n), fmt.Sprintf("bytes=%d-", first), fmt.Sprintf("bytes=-%d", n)}[rng.IntN(3)]
		status, want := selectRange(length, value)
		_, got := selectRange(length, WidenRange(http.Header{"Range": {value + ",0-0"}}, size))
		if status == http.StatusPartialContent && (got[0].Start > want[0].Start/size*size || got[0].End != min((want[0].End+size-1)/size*size, length)) {
			t.Fatalf("%s of %d bytes is widened to %v", value, length, got)
		}
	}
}

func TestOnlyARangeOfBytesMakesA200Partial(t *testing.T) {
	for value, want := range map[string]bool{"bytes 0-4/10": true, "bytes 0-4/5": false, "bytes 0-1/5": false, "posts 0-4/10": false, "": false} {
		if got := (Head{Status: http.StatusOK, Header: http.Header{"Content-Range": {value}, "Content-Length": {"5"}}}).Partial(); got != want {
			t.Errorf("%q: got %v", value, got)
		}
	}
}
