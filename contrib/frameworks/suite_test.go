package frameworks

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
)

// A suite is a wiring that is running, and that clients can reach.
type suite struct {
	wiring
	entrance
	site  *site
	purge func(ctx context.Context, url string) error

	// detached says that a response ends without waiting for a revalidation, even over HTTP/2.
	detached bool
}

func (s *suite) run(t *testing.T) {
	for _, test := range []struct {
		name string
		run  func(visit)
		fits bool
	}{
		{"miss and hit", missAndHit, true},
		{"queries are kept apart", queriesAreKeptApart, true},
		{"range", ranges, true},
		{"purge by the public URL", purgeByPublicURL, true},
		{"POST invalidates", postInvalidates, true},
		{"background revalidation", backgroundRevalidation, true},
		{"handler's error", handlersError, true},
		{"stale copy covers an error", staleCopyCoversAnError, true},
		{"cut body of known length", func(v visit) { cutBody(v, true) }, true},
		{"cut body of unknown length", func(v visit) { cutBody(v, false) }, !s.hidesCuts || s.inTransport},
		{"cut body over HTTP 1.0", cutBodyOverHTTP10, s.plain != "" && !s.hidesCuts && !s.inTransport},
		{"crowd shares a fetch", crowdSharesAFetch, true},
		{"download outlives its first client", downloadOutlivesItsFirstClient, s.copies == 0},
		{"client leaves before the header", clientLeavesBeforeTheHeader, true},
		{"event stream", eventStream, true},
		{"WebSocket", webSocket, s.major == 1},
	} {
		if test.fits {
			t.Run(test.name, func(t *testing.T) {
				ctx, cancel := context.WithTimeout(t.Context(), patience)
				defer cancel()
				test.run(visit{t, s, ctx})
			})
		}
	}
}

// file serves an edition as a file server would.
func file(edition *atomic.Int64, size int) func(exchange) error {
	return func(x exchange) error {
		if x.r.Method == http.MethodPost {
			edition.Add(1)
			return nil // and the framework answers 200
		}
		n := edition.Load()
		x.set("Cache-Control", "max-age=3600", "ETag", fmt.Sprintf(`"%d"`, n))
		http.ServeContent(x.w, x.r, "page.txt", time.Time{}, strings.NewReader(text(x.param()+x.r.URL.RawQuery, n, size)))
		return nil
	}
}

func missAndHit(v visit) {
	for _, size := range []int{small, large} {
		a := v.site.add(file(new(atomic.Int64), size))
		body := text(a.id, 0, size)
		if got := v.want(v.url(a), http.StatusOK, body); got.hit() || a.fetches.Load() != 1 {
			v.Fatalf("the first request gave %v after %d fetches", got, a.fetches.Load())
		}
		v.fill(v.url(a), body)
		v.wantHits(a, v.url(a), body)
		v.want(v.url(a), http.StatusNotModified, "", "If-None-Match", `"0"`)
		if got := v.ask(http.MethodHead, v.url(a)); got.status != http.StatusOK || !got.hit() || got.header.Get("Content-Length") != strconv.Itoa(size) {
			v.Errorf("HEAD gave %v and %v", got, got.header)
		}
	}
}

func queriesAreKeptApart(v visit) {
	a := v.site.add(file(new(atomic.Int64), small))
	for _, query := range []string{"page=1", "page=2"} {
		v.fill(v.url(a)+"?"+query, text(a.id+query, 0, small))
		v.wantHits(a, v.url(a)+"?"+query, text(a.id+query, 0, small))
	}
}

func ranges(v visit) {
	a := v.site.add(file(new(atomic.Int64), large))
	body := text(a.id, 0, large)
	part := func(first, last int) response {
		return v.want(v.url(a), http.StatusPartialContent, body[first:last+1], "Range", fmt.Sprintf("bytes=%d-%d", first, last))
	}
	part(10, 19) // a miss
	part(10, 19)
	part(140_000, 210_000) // in part
	v.fill(v.url(a), body)
	if got := part(70_000, 270_000); !got.hit() || got.header.Get("Content-Range") != fmt.Sprint("bytes 70000-270000/", large) {
		v.Errorf("got %v and %v", got, got.header)
	}
}

func purgeByPublicURL(v visit) {
	var edition atomic.Int64
	a, other := v.site.add(file(&edition, large)), v.site.add(file(new(atomic.Int64), small))
	url := v.url(a) + "?page=1"
	v.fill(url, text(a.id+"page=1", 0, large))
	v.fill(v.url(other), text(other.id, 0, small))
	edition.Add(1)
	v.wantHits(a, url, text(a.id+"page=1", 0, large))
	if err := v.purge(v.ctx, url); err != nil {
		v.Fatal(err)
	}
	v.fill(url, text(a.id+"page=1", 1, large))
	v.wantHits(other, v.url(other), text(other.id, 0, small))
}

func postInvalidates(v visit) {
	a := v.site.add(file(new(atomic.Int64), small))
	v.fill(v.url(a), text(a.id, 0, small))
	if got := v.ask(http.MethodPost, v.url(a)); got.status != http.StatusOK {
		v.Fatalf("POST gave %v", got)
	}
	v.fill(v.url(a), text(a.id, 1, small))
}

// clients is how many make requests at once.
const clients = 8

// backgroundRevalidation holds each revalidation until its client has the stale
// body, by when the router could have given its context to another request.
func backgroundRevalidation(v visit) {
	const count = 200
	var changed atomic.Bool
	pages := make(chan func() error, count)
	for i := range count {
		staleSent, unchanged := make(chan struct{}), i%4 == 0
		a := v.site.add(func(x exchange) error {
			edition := int64(0)
			if !changed.Load() {
				x.set("Cache-Control", "max-age=1, stale-while-revalidate=3600", "Age", "2")
			} else if x.await(staleSent); unchanged {
				x.set("Cache-Control", "max-age=3600", "Age", "0")
			} else {
				x.set("Cache-Control", "max-age=3600")
				edition = 1
			}
			x.set("ETag", fmt.Sprintf(`"%d"`, edition))
			http.ServeContent(x.w, x.r, "page.txt", time.Time{}, strings.NewReader(text(x.param(), edition, small)))
			return nil
		})
		old, fresh := text(a.id, 0, small), text(a.id, 1, small)
		if v.fill(v.url(a), old); unchanged {
			fresh = old
		}
		pages <- func() error { return awaitRevalidation(v, v.url(a), old, fresh, staleSent) }
	}
	close(pages)
	changed.Store(true)
	var all sync.WaitGroup
	for range clients {
		all.Go(func() {
			for check := range pages {
				if err := check(); err != nil {
					v.Error(err)
					return
				}
			}
		})
	}
	all.Wait()
}

func awaitRevalidation(v visit, url, old, fresh string, staleSent chan struct{}) error {
	resp, err := v.open(http.MethodGet, url)
	if err != nil {
		close(staleSent)
		return err
	}
	defer resp.Body.Close()
	err = read(resp.Body, old)
	if !v.detached {
		close(staleSent)
	}
	rest, end := io.ReadAll(resp.Body)
	if v.detached {
		close(staleSent)
	}
	if err != nil || end != nil || len(rest) > 0 || resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s gave a stale %d: %w; then %q and %w", url, resp.StatusCode, err, rest, end)
	}
	for {
		got, want := v.ask(http.MethodGet, url), old
		revalidated := got.header.Get("Cache-Control") == "max-age=3600"
		if revalidated {
			want = fresh
		}
		if got.err != nil || got.status != http.StatusOK || got.body != want {
			return fmt.Errorf("%s gave %v; want %.40q", url, got, want)
		}
		if revalidated && got.hit() {
			return nil
		}
	}
}

func handlersError(v visit) {
	for _, status := range []int{http.StatusForbidden, http.StatusNotFound, http.StatusBadGateway} {
		var mended atomic.Bool
		a := v.site.add(func(x exchange) error {
			if mended.Load() {
				return x.write("mended")
			}
			x.set("Retry-After", "7")
			if status != http.StatusNotFound { // which HTTP lets a cache keep
				x.set("ETag", `"0"`) // with this, an empty 200 could be stored
			}
			return failure(status)
		})
		for _, method := range []string{http.MethodGet, http.MethodGet, http.MethodPost} {
			got := v.ask(method, v.url(a))
			if got.err != nil || got.status != status || !strings.Contains(got.body, failure(status).Error()) || got.header.Get("Retry-After") != "7" {
				v.Errorf("%s gave %v and %v; want %d, its page and Retry-After", method, got, got.header, status)
			}
		}
		mended.Store(true)
		v.want(v.url(a), http.StatusOK, "mended")
	}
}

func staleCopyCoversAnError(v visit) {
	for _, directive := range []string{"stale-if-error", "stale-while-revalidate"} {
		var broken atomic.Bool
		a := v.site.add(func(x exchange) error {
			if broken.Load() {
				return failure(http.StatusBadGateway)
			}
			x.set("Cache-Control", "max-age=1, "+directive+"=3600", "Age", "2")
			return x.write(text(x.param(), 0, small))
		})
		v.fill(v.url(a), text(a.id, 0, small))
		broken.Store(true)
		for range 4 {
			if !v.hidesErrors || directive != "stale-if-error" {
				v.want(v.url(a), http.StatusOK, text(a.id, 0, small))
			} else if got := v.ask(http.MethodGet, v.url(a)); got.status != http.StatusBadGateway && got.body != text(a.id, 0, small) {
				v.Fatalf("got %v, want the error or the stale copy", got)
			}
		}
	}
}

// cutArticle sends half of a body and aborts, until it is mended.
func cutArticle(v visit, size int, withLength bool, mended *atomic.Bool) *article {
	return v.site.add(func(x exchange) error {
		x.set("Cache-Control", "max-age=3600", "Content-Type", "text/plain")
		if withLength {
			x.set("Content-Length", strconv.Itoa(size))
		}
		body := text(x.param(), 0, size)
		if mended.Load() {
			return x.write(body)
		}
		_ = x.write(body[:size/2])
		x.flush()
		panic(http.ErrAbortHandler)
	})
}

func cutBody(v visit, withLength bool) {
	for _, size := range []int{small, large} {
		var mended atomic.Bool
		a := cutArticle(v, size, withLength, &mended)
		for range 2 {
			got := v.ask(http.MethodGet, v.url(a))
			if seen := got.err != nil || got.status >= http.StatusInternalServerError; got.hit() || !seen && (withLength || !v.hidesCuts) {
				v.Fatalf("half of %d bytes gave %v; want a failure", size, got)
			}
		}
		mended.Store(true)
		v.fill(v.url(a), text(a.id, 0, size))
		v.wantHits(a, v.url(a), text(a.id, 0, size))
	}
}

// With no length and no chunks, only a reset tells an HTTP/1.0 client that a body is not whole.
func cutBodyOverHTTP10(v visit) {
	a := cutArticle(v, large, false, new(atomic.Bool))
	conn := must(net.Dial("tcp", v.plain))
	defer conn.Close()
	defer context.AfterFunc(v.ctx, func() { conn.Close() })()
	fmt.Fprintf(conn, "GET /articles/%s HTTP/1.0\r\nHost: %s\r\n\r\n", a.id, v.plain)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err == nil {
		defer resp.Body.Close()
		_, err = io.ReadAll(resp.Body)
	}
	if err == nil && resp.StatusCode == http.StatusOK || v.ctx.Err() != nil {
		v.Errorf("half of a body ended with the error %v", err)
	}
}

func crowdSharesAFetch(v visit) {
	var unsent sync.WaitGroup
	unsent.Add(clients)
	a := v.site.add(func(x exchange) error {
		unsent.Wait()
		return file(new(atomic.Int64), large)(x)
	})
	var all sync.WaitGroup
	for range clients {
		all.Go(func() {
			sent := sync.OnceFunc(unsent.Done)
			defer sent()
			traced := visit{v.T, v.suite, httptrace.WithClientTrace(v.ctx, &httptrace.ClientTrace{WroteHeaders: sent})}
			if got := traced.ask(http.MethodGet, v.url(a)); got.err != nil || got.status != http.StatusOK || got.body != text(a.id, 0, large) {
				v.Errorf("got %v", got)
			}
		})
	}
	if all.Wait(); a.fetches.Load() > int64(max(v.copies, 1)) {
		v.Errorf("%d clients caused %d fetches", clients, a.fetches.Load())
	}
}

func downloadOutlivesItsFirstClient(v visit) {
	firstLeft := make(chan struct{})
	a := v.site.add(func(x exchange) error {
		x.set("Cache-Control", "max-age=3600", "Content-Type", "text/plain")
		_ = x.write(text(x.param(), 0, large)[:large/2])
		if x.flush(); !x.await(firstLeft) {
			panic(http.ErrAbortHandler)
		}
		return x.write(text(x.param(), 0, large)[large/2:])
	})
	const begun = 1000
	body := text(a.id, 0, large)
	begin := func() io.ReadCloser {
		resp, err := v.open(http.MethodGet, v.url(a))
		if err == nil {
			err = read(resp.Body, body[:begun])
		}
		if err != nil {
			v.Fatal(err)
		}
		return resp.Body
	}
	first, second := begin(), begin()
	defer second.Close()
	first.Close()
	for range clients { // which gives the first client's context to other requests, if the router is free to
		v.ask(http.MethodGet, v.base+"/articles/none")
	}
	close(firstLeft)
	if rest, err := io.ReadAll(second); err != nil || string(rest) != body[begun:] || a.fetches.Load() != 1 {
		v.Errorf("the second client read %d bytes of %d after %d fetches: %v", begun+len(rest), large, a.fetches.Load(), err)
	}
}

// A handler whose client has gone may return with nothing written, which is no empty page.
func clientLeavesBeforeTheHeader(v visit) {
	leaving, leave := context.WithCancel(v.ctx)
	defer leave()
	left := make(chan struct{})
	var first sync.Once
	a := v.site.add(func(x exchange) error {
		x.set("Cache-Control", "max-age=3600")
		abandoned := false
		if first.Do(func() { abandoned = true }); abandoned {
			leave()
			if !x.await(left) {
				return nil
			}
		}
		return x.write(text(x.param(), 0, small))
	})
	got := visit{v.T, v.suite, leaving}.ask(http.MethodGet, v.url(a))
	if close(left); got.err == nil {
		v.Fatalf("a cancelled request gave %v", got)
	}
	v.fill(v.url(a), text(a.id, 0, small))
}

// eventStream sends each event only once the client has the one before, so any buffer would hang it.
func eventStream(v visit) {
	const events = 3
	received := make(chan struct{}, events)
	a := v.site.add(func(x exchange) error {
		x.set("Content-Type", "text/event-stream")
		sent := 0
		x.stream(func(w io.Writer) bool {
			if sent > 0 && !x.await(received) || sent == events {
				return false
			}
			sent++
			fmt.Fprintf(w, "data: %s %d\n\n", x.param(), sent)
			return true
		})
		return nil
	})
	for range 2 {
		resp, err := v.open(http.MethodGet, v.url(a))
		if err != nil {
			v.Fatal(err)
		}
		defer resp.Body.Close()
		for i := range events {
			if err := read(resp.Body, fmt.Sprintf("data: %s %d\n\n", a.id, i+1)); err != nil {
				v.Fatal(err)
			}
			received <- struct{}{}
		}
		if rest, err := io.ReadAll(resp.Body); err != nil || len(rest) > 0 {
			v.Fatalf("the stream ended with %q and %v", rest, err)
		}
	}
}

func webSocket(v visit) {
	a := v.site.add(func(x exchange) error {
		conn, err := websocket.Accept(x.w, x.r, nil)
		if err != nil {
			return nil // Accept has answered
		}
		defer func() { _ = conn.CloseNow() }()
		for {
			kind, message, err := conn.Read(v.ctx)
			if err != nil || conn.Write(v.ctx, kind, append(message, x.param()...)) != nil {
				return nil
			}
		}
	})
	conn, _, err := websocket.Dial(v.ctx, v.url(a), &websocket.DialOptions{HTTPClient: v.client}) //nolint:bodyclose // the connection is the body
	if err != nil {
		v.Fatal(err)
	}
	defer func() { _ = conn.CloseNow() }()
	for _, message := range []string{"hello, ", "goodbye, "} {
		if err := conn.Write(v.ctx, websocket.MessageText, []byte(message)); err != nil {
			v.Fatal(err)
		}
		if _, got, err := conn.Read(v.ctx); err != nil || string(got) != message+a.id {
			v.Fatalf("got %q and %v", got, err)
		}
	}
}
