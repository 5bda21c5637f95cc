// Command floor serves /4k and /100k from memory with six header fields: the
// least that a cache hit on net/http can do. It is also the origin of the caches
// that are measured. /2g streams 2 GiB, and /count says how many requests for
// these three it has had.
//
//	floor PORT
package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strconv"
	"sync/atomic"
	"time"
)

type object struct {
	header http.Header
	body   []byte
}

func newObject(n int) object {
	return object{http.Header{
		"Content-Type":   {"application/octet-stream"},
		"Content-Length": {strconv.Itoa(n)},
		"Cache-Control":  {"public, max-age=3600"},
		"Etag":           {`"0123456789abcdef"`},
		"Last-Modified":  {"Mon, 01 Jan 2024 00:00:00 GMT"},
		"Age":            {"1"},
	}, bytes.Repeat([]byte("x"), n)}
}

// A pattern repeats for ever. Its length is prime, so a chunk out of place changes a checksum.
type pattern []byte

func newPattern() pattern {
	var p []byte
	for i := 0; len(p) < 1_000_003; i++ {
		p = fmt.Appendln(p, i)
	}
	return p[:1_000_003]
}

func (p pattern) ReadAt(b []byte, offset int64) (int, error) {
	for n := 0; n < len(b); {
		n += copy(b[n:], p[(offset+int64(n))%int64(len(p)):])
	}
	return len(b), nil
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: floor PORT")
	}
	objects := map[string]object{"/4k": newObject(4 << 10), "/100k": newObject(100 << 10)}
	large := newPattern()
	var count atomic.Int64
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Args[1], http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		switch o, ok := objects[r.URL.Path]; {
		case ok:
			count.Add(1)
			for name, values := range o.header {
				h[name] = values
			}
			_, _ = w.Write(o.body)
		case r.URL.Path == "/2g":
			count.Add(1)
			h.Set("Cache-Control", "public, max-age=3600")
			h.Set("Etag", `"2g"`)
			http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(large, 0, 2<<30))
		default:
			fmt.Fprintln(w, count.Load())
		}
	})))
}
