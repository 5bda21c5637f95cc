package httpcache

import (
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
)

// goldenStore is one response as format 1 has it on disks and in older members:
// an index, a tagged variant, its chunks and the tag's marker. A key's part after
// "|" is hex, like the values.
var goldenStore = map[string]string{
	"https://a.test/a%2Fb?q|": "01 02 0000000000000007 2b" + hex.EncodeToString([]byte("Accept-Encoding,Accept-Language,Cookie,X,Y,")) +
		"10 5317a7a42fca343c9e943b2f58b3d2fc",
	"https://a.test/a%2Fb?q|0076 01 0000000000000007 5317a7a42fca343c9e943b2f58b3d2fc": "01 01 0000000000000008 18fae27693b40000 c801 00" +
		"00 80b09dc2df01 00 00 000000006553f100 00 0a01740000000000000009 06010141010131 00 04 02",
	"https://a.test/a%2Fb?q|0063 01 0000000000000008 0000000000000000": "01 05 00 831dd3c11d8a2b90 00000002 6869",
	"https://a.test/a%2Fb?q|0063 01 0000000000000008 0000000000000001": "01 05 01 0000000000000000 00000001 21",
	"|0074 74": "01 04 0000000000000009",
}

func goldenKey(t *testing.T, s string) string {
	text, digits, _ := strings.Cut(s, "|")
	return text + string(unhex(t, digits))
}

func unhex(t *testing.T, s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// askGoldenStore asks for the response in goldenStore, with format 2 under the key newer.
func askGoldenStore(t *testing.T, newer string) *httptest.ResponseRecorder {
	clock := vclock.New(goldenTime.Add(10 * time.Second))
	memory, err := store.NewMemory(store.Config{MaxBytes: 1 << 20, Clock: clock})
	if err != nil {
		t.Fatal(err)
	}
	defer memory.Close()
	for key, digits := range goldenStore {
		value := unhex(t, digits)
		if key == newer {
			value[0] = 2
		}
		if err := memory.Put(t.Context(), goldenKey(t, key), coopcache.Object{Value: value}); err != nil {
			t.Fatal(err)
		}
	}
	c, err := New(Config{Cache: memory, Clock: clock, Variant: func(*http.Request) string { return "se" }})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "https://A.test:443/a%2Fb?q", nil)
	r.Header = parseHeader("Accept-Encoding: GZIP ; q=0.5, br\nAccept-Language: SV, en\nCookie: a=1, 2\nX: 1 ,, B")
	c.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("A", "origin")
		_, _ = w.Write([]byte("hi!"))
	})).ServeHTTP(w, r)
	return w
}

func TestStoreOfFormat1IsRead(t *testing.T) {
	w := askGoldenStore(t, "")
	got := w.Body.String() + " " + w.Header().Get("A") + " " + w.Header().Get("Cache-Status")
	if want := "hi! 1 coopcache; hit; ttl=50; detail=memory"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAnyValueOfAnotherFormatIsAMiss(t *testing.T) {
	for key := range goldenStore {
		w := askGoldenStore(t, key)
		// By the second chunk the header has gone, so a repair finishes the body.
		if w.Body.String() != "hi!" || w.Header().Get("A") != "origin" && !strings.HasSuffix(key, "01") {
			t.Errorf("%s: got %q and %v", key, w.Body, w.Header())
		}
	}
}

func TestKeysKeepTheirBytes(t *testing.T) {
	long := strings.Repeat("x", 3000)
	for got, want := range map[string]string{
		new(Cache).key(url.URL{Scheme: "http", Host: "a.test:80"}): "http://a.test/",
		new(Cache).key(url.URL{Scheme: "http", Host: "a.test", Path: "/" + long}): "http://a.test/" + long[:2034] +
			"|006c a1f00fab545146e8d9445bfcea854a0e0fa3688a712200612b245bdb00f8b885",
		record.Subkey("u", record.DemandMark, 1, 2): "u|0064 01 0000000000000001 0000000000000002",
		record.EpochKey: "|0065",
	} {
		if got != goldenKey(t, want) {
			t.Errorf("got %q, want %s", got, want)
		}
	}
}
