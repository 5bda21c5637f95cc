package httpcache

import (
	"bytes"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/store"
)

var goldenTime = time.Unix(1_800_000_000, 0)

// Stores keep these bytes across releases. A change needs a new format number.
var goldenRecords = map[string]struct {
	rec record.Record
	hex string
}{
	"response": {record.Record{
		Kind: record.KindResponse, ID: 0x0102030405060708, Response: rfc.Response{Received: goldenTime, Status: 200,
			Flags: rfc.FlagLastModified | rfc.FlagRepairable, InitialAge: 1, Lifetime: time.Minute, StaleWhileRevalidate: 2, StaleIfError: 3,
			Modified: 1_700_000_000, ETag: []byte(`"e"`), Fields: field.Encode(http.Header{"B": {"1", "2"}, "A": nil}), Length: 2},
		Tokens: []byte("\x01t12345678"), Trailer: field.Encode(http.Header{"T": {"3"}}), Body: []byte("hi"),
	}, "01 01 0102030405060708 18fae27693b40000 c801 0c 01 80b09dc2df01 02 03 000000006553f100" +
		"03226522 0a01743132333435363738 0b0201410001420201310132 06010154010133 03 00 6869"},
	"chunked response": {
		record.Record{Kind: record.KindResponse, ID: 9, Response: rfc.Response{Received: goldenTime, Status: 404, Length: field.UnknownLength}, ChunkSize: 1009},
		"01 01 0000000000000009 18fae27693b40000 9403 00 00 00 00 00 0000000000000000 00 00 00 00 00 f107",
	},
	"index": {
		record.Record{Kind: record.KindIndex, ID: 9, Vary: rfc.EncodeVary([]string{"A", "B"}), Variants: []byte("0123456789abcdef")},
		"01 02 0000000000000009 04412c422c 1030313233343536373839616263646566",
	},
	"pass marker": {record.Record{Kind: record.KindPass, ID: 9, Response: rfc.Response{Received: goldenTime}}, "01 03 0000000000000009 18fae27693b40000"},
	"token":       {record.Record{Kind: record.KindToken, ID: 9}, "01 04 0000000000000009"},
}

const goldenChunk = "01 05 01 831dd3c11d8a2b90 00000002 6869 010154010133"

func unhex(t testing.TB, s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestRecordsKeepTheirBytes(t *testing.T) {
	for name, g := range goldenRecords {
		value := unhex(t, g.hex)
		if got := g.rec.Encode(); !bytes.Equal(got, value) {
			t.Errorf("%s encodes as\n%x, want\n%x", name, got, value)
		}
		var got record.Record
		if err := got.Decode(value); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if diff := cmp.Diff(g.rec, got, cmp.AllowUnexported(record.Record{}), cmpopts.EquateEmpty()); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
		for n := range value {
			if got.Decode(value[:n]) == nil {
				t.Errorf("%s decodes when cut to %d bytes", name, n)
			}
		}
	}
}

func TestChunksKeepTheirBytes(t *testing.T) {
	ch := record.SealChunk(append(make([]byte, record.ChunkHeaderBytes), "hi"...), record.EmptySum, true, field.Encode(http.Header{"T": {"3"}}))
	if want := unhex(t, goldenChunk); !bytes.Equal(ch.Value, want) {
		t.Errorf("got %x, want %x", ch.Value, want)
	}
	got, err := record.DecodeChunk(ch.Value)
	if diff := cmp.Diff(ch, got, cmp.AllowUnexported(record.Chunk{})); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

// FuzzStoredValue checks that whatever decodes can be served, and encodes as it was.
func FuzzStoredValue(f *testing.F) {
	for _, g := range goldenRecords {
		f.Add(unhex(f, g.hex))
	}
	f.Add(unhex(f, goldenChunk))
	r := &http.Request{Header: http.Header{"Range": {"bytes=1-"}}}
	f.Fuzz(func(t *testing.T, value []byte) {
		if ch, err := record.DecodeChunk(value); err == nil {
			ch.Trailer.Header()
		}
		var rec record.Record
		if rec.Decode(value) != nil {
			return
		}
		if again := rec.Encode(); !bytes.Equal(again, value) {
			t.Fatalf("%x encodes again as %x", value, again)
		}
		rfc.SelectVariant("", r.Header, rec.Vary)
		if rec.Kind == record.KindResponse {
			p := reply{age: rec.Age(goldenTime)}
			p.shape(r, &rec)
			p.response(r).Body.Close()
		}
	})
}

func parseHeader(text string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(text, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		h.Add(name, value)
	}
	return h
}

// FuzzHeaders runs every parser of fields, and checks what they hand to the rest.
func FuzzHeaders(f *testing.F) {
	f.Add("Cache-Control: max-age=5, no-cache=\"a, b\"\nAge: 1\nVary: A\nEtag: \"x\"\nCache-Tag: a,b", "Range: bytes=2-\nIf-Range: \"x\"\nA: \"1,")
	f.Add("CDN-Cache-Control: max-age=5;a=?1, b=(1 2.5)\nContent-Range: bytes 0-4/10", "Cache-Control: max-stale, min-fresh=1\nIf-None-Match: W/\"x\", *")
	f.Add("Expires: Sunday, 06-Nov-44 08:49:37 GMT\nLast-Modified: Sun Nov  6 08:49:37 1994", "If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT\nRange: bytes=-3")
	memory, err := store.NewMemory(store.Config{MaxBytes: 1 << 20})
	if err != nil {
		f.Fatal(err)
	}
	defer memory.Close()
	c := mustNew(memory)
	f.Fuzz(func(t *testing.T, response, req string) {
		r, h := &http.Request{Header: parseHeader(req)}, parseHeader(response)
		if part, length, ok := rfc.ParseContentRange(h); ok && (part.Start < 0 || part.Start >= part.End || part.End > length) {
			t.Fatalf("Content-Range is %v of %d", part, length)
		}
		cand, ok := c.admit(&request{r: r, next: origin{handler: http.NotFoundHandler()}}, rfc.Head{Status: http.StatusOK, Header: h, Sent: goldenTime, Received: goldenTime})
		if !ok {
			return
		}
		if slices.Contains(h["Cache-Control"], "private") && h["Cdn-Cache-Control"] == nil || cand.Fields.Header()["Set-Cookie"] != nil {
			t.Fatal("a private response was admitted")
		}
		cand.Length, cand.Body = 10, []byte("0123456789")
		var rec record.Record
		if err := rec.Decode(cand.Encode()); err != nil {
			t.Fatal(err)
		}
		d := rfc.ParseRequestDirectives(r.Header)
		if rec.Use(&d, rec.Age(goldenTime)) == rfc.UseFresh && rec.Lifetime <= rec.InitialAge {
			t.Fatal("a stale response is fresh")
		}
		rfc.SelectVariant("", r.Header, rfc.EncodeVary(cand.vary))
		var p reply
		if p.shape(r, &rec) && int64(len(p.data)) != p.contentLength() {
			t.Fatalf("%d bytes under a length of %d", len(p.data), p.contentLength())
		}
	})
}
