package record

import (
	"bytes"
	"encoding/hex"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

var goldenTime = time.Unix(1_800_000_000, 0)

// Stores keep these bytes across releases. A change needs a new format number.
var goldenRecords = map[string]struct {
	rec Record
	hex string
}{
	"response": {Record{
		Kind: KindResponse, ID: 0x0102030405060708, Response: rfc.Response{Received: goldenTime, Status: 200,
			Flags: rfc.FlagLastModified | rfc.FlagRepairable, InitialAge: 1, Lifetime: time.Minute, StaleWhileRevalidate: 2, StaleIfError: 3,
			Modified: 1_700_000_000, ETag: []byte(`"e"`), Fields: field.Encode(http.Header{"B": {"1", "2"}, "A": nil}), Length: 2},
		Tokens: []byte("\x01t12345678"), Trailer: field.Encode(http.Header{"T": {"3"}}), Body: []byte("hi"),
	}, "01 01 0102030405060708 18fae27693b40000 c801 0c 01 80b09dc2df01 02 03 000000006553f100" +
		"03226522 0a01743132333435363738 0b0201410001420201310132 06010154010133 03 00 6869"},
	"chunked response": {
		Record{Kind: KindResponse, ID: 9, Response: rfc.Response{Received: goldenTime, Status: 404, Length: field.UnknownLength}, ChunkSize: 1009},
		"01 01 0000000000000009 18fae27693b40000 9403 00 00 00 00 00 0000000000000000 00 00 00 00 00 f107",
	},
	"index": {
		Record{Kind: KindIndex, ID: 9, Vary: rfc.EncodeVary([]string{"A", "B"}), Variants: []byte("0123456789abcdef")},
		"01 02 0000000000000009 04412c422c 1030313233343536373839616263646566",
	},
	"pass marker": {Record{Kind: KindPass, ID: 9, Response: rfc.Response{Received: goldenTime}}, "01 03 0000000000000009 18fae27693b40000"},
	"token":       {Record{Kind: KindToken, ID: 9}, "01 04 0000000000000009"},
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
		var got Record
		if err := got.Decode(value); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if diff := cmp.Diff(g.rec, got, cmpopts.EquateEmpty()); diff != "" {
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
	ch := SealChunk(append(make([]byte, ChunkHeaderBytes), "hi"...), EmptySum, true, field.Encode(http.Header{"T": {"3"}}))
	if want := unhex(t, goldenChunk); !bytes.Equal(ch.Value, want) {
		t.Errorf("got %x, want %x", ch.Value, want)
	}
	got, err := DecodeChunk(ch.Value)
	if diff := cmp.Diff(ch, got); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

// FuzzStoredValue checks that whatever decodes can be served, and encodes as it was.
func FuzzStoredValue(f *testing.F) {
	for _, g := range goldenRecords {
		f.Add(unhex(f, g.hex))
	}
	f.Add(unhex(f, goldenChunk))
	h := http.Header{"Range": {"bytes=1-"}}
	f.Fuzz(func(t *testing.T, value []byte) {
		if ch, err := DecodeChunk(value); err == nil {
			ch.Trailer.Header()
		}
		var rec Record
		if rec.Decode(value) != nil {
			return
		}
		if again := rec.Encode(); !bytes.Equal(again, value) {
			t.Fatalf("%x encodes again as %x", value, again)
		}
		rfc.Selector{Header: h}.Digest(rec.Vary)
		rec.Fields.Header()
		rec.Trailer.Header()
		if _, part, _ := rec.SelectRange(h); rec.Kind == KindResponse && rec.ChunkSize == 0 && part.End > int64(len(rec.Body)) {
			t.Fatalf("a range ends at %d of %d bytes", part.End, len(rec.Body))
		}
	})
}
