package campaign

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/campaign/sched"
)

const (
	site          = "http://origin.test"
	resourceCount = 32
	tagCount      = 6

	editionField = "X-Edition"
	fetchField   = "X-Fetch" // which fetch brought the body; a 304 leaves it alone
)

// A resource is one URL of the origin.
type resource struct {
	path, tag    string
	cacheControl string
	validator    string // the name of its field, if it has one
	size         int    // of its largest edition
	varies       bool   // by Accept-Language
	streams      bool   // it declares no length, and serves no ranges

	edition  int
	purges   []purge // that succeeded
	troubles []*trouble
}

// A moment is a line of the transcript, and its time.
type moment struct {
	line int
	at   time.Duration
}

type origin struct {
	w         *world
	resources []*resource
	byPath    map[string]*resource
	fetches   []moment
	ailing    sickness
}

const lasting = "max-age=864000" // longer than any skew

func newOrigin(w *world) *origin {
	o := &origin{w: w, byPath: map[string]*resource{}}
	for i := range resourceCount {
		r := &resource{
			path:         fmt.Sprintf("/d%d/r%d", i%3, i),
			cacheControl: oneOf(w.rng, lasting, lasting, lasting, "max-age=2", "max-age=1, stale-while-revalidate=5", "no-cache", "max-age=1, stale-if-error=60"),
			validator:    oneOf(w.rng, "Etag", "Etag", "Last-Modified", ""),
			size:         oneOf(w.rng, 300, 300, 3000, 3000, chunkBytes, 2*chunkBytes, 4*chunkBytes, 4*chunkBytes, 11*chunkBytes),
			varies:       w.rng.IntN(4) == 0,
			streams:      w.rng.IntN(4) == 0,
		}
		if w.rng.IntN(2) == 0 {
			r.tag = fmt.Sprint("t", w.rng.IntN(tagCount))
		}
		o.resources, o.byPath[r.path] = append(o.resources, r), r
		w.notef("resource %+v", *r)
	}
	return o
}

// noise is what bodies are cut from, each at a place of its own.
var noise = func() []byte {
	b := make([]byte, 1<<20)
	must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}()

// body returns an edition's bytes. Two editions in a row have one length, so that
// the length alone does not keep their chunks apart.
func (r *resource) body(edition int, language string) []byte {
	if !r.varies {
		language = ""
	}
	size := r.size - edition/2%4*r.size/8
	return noise[xxh3.HashStringSeed(r.path+language, uint64(edition))%uint64(len(noise)-size):][:size]
}

func (o *origin) change(r *resource) moment {
	r.edition++
	return o.w.mark("origin changes %s to edition %d", r.path, r.edition)
}

func (o *origin) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	r, language := o.byPath[req.URL.Path], req.Header.Get("Accept-Language")
	if req.Method != http.MethodGet && req.Method != http.MethodHead {
		callOf(req.Context()).changed = o.change(r)
		w.WriteHeader(http.StatusNoContent)
		return
	}
	edition, fetch := r.edition, len(o.fetches)
	o.fetches = append(o.fetches, o.w.mark("origin gets fetch %d: %s %s %v, at edition %d", fetch, req.Method, r.path, req.Header, edition))
	ailing := o.drawSickness()
	if o.failsBeforeHeader(w, req, r, ailing) {
		return
	}
	modified := r.describe(w.Header(), edition, language)
	sched.Sleep(upTo(o.w.rng, oneOf(o.w.rng, 5*time.Millisecond, 50*time.Millisecond, 500*time.Millisecond)))

	out := &originWriter{ResponseWriter: w, rng: o.w.rng, streams: r.streams, pause: oneOf(o.w.rng, 0, 0, 10*time.Millisecond, 100*time.Millisecond)}
	if req.Method == http.MethodGet {
		out.fetch = strconv.Itoa(fetch)
	}
	out.halfway, out.fail = o.w.rng.IntN(r.size), func() { o.failInBody(req, r, ailing) }
	if r.streams || ailing == ignoresRanges {
		req = req.Clone(req.Context())
		req.Header.Del("Range")
	}
	http.ServeContent(out, req, "", modified, bytes.NewReader(r.body(edition, language)))
}

// describe sets an edition's fields, but for Last-Modified, which it returns.
func (r *resource) describe(h http.Header, edition int, language string) (modified time.Time) {
	h.Set("Cache-Control", r.cacheControl)
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Date", trueClock.Now().Format(http.TimeFormat))
	h.Set(editionField, strconv.Itoa(edition))
	if r.tag != "" {
		h.Set("Surrogate-Key", r.tag)
	}
	if r.varies {
		h.Set("Vary", "Accept-Language")
	}
	switch r.validator {
	case "Etag":
		h.Set("Etag", r.etag(edition, language))
	case "Last-Modified":
		return trueClock.Start.AddDate(-1, 0, edition)
	}
	return time.Time{}
}

func (r *resource) etag(edition int, language string) string {
	if !r.varies {
		language = ""
	}
	return fmt.Sprintf(`"%d%s"`, edition, language)
}

// An originWriter sends a body in pieces, which take time.
type originWriter struct {
	http.ResponseWriter
	rng     *rand.Rand
	fetch   string
	streams bool
	pause   time.Duration

	halfway int // bytes left to send before it calls fail
	fail    func()
}

func (w *originWriter) WriteHeader(status int) {
	if w.fetch != "" && status != http.StatusNotModified {
		w.Header().Set(fetchField, w.fetch)
	}
	if w.streams {
		w.Header().Del("Content-Length")
		w.Header().Del("Accept-Ranges")
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *originWriter) Write(b []byte) (sent int, err error) {
	for sent < len(b) && err == nil {
		if w.pause > 0 {
			sched.Sleep(upTo(w.rng, w.pause))
		}
		var n int
		n, err = w.ResponseWriter.Write(b[sent:min(len(b), sent+1+w.rng.IntN(3*chunkBytes))])
		sent += n
		if w.halfway -= n; w.halfway < 0 && w.halfway+n >= 0 {
			w.fail()
		}
	}
	return sent, err
}
