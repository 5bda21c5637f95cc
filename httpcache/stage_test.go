package httpcache_test

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

const pageURL = "http://example.test/page"

// A stage is several caches on one store, as the members of an array are, in a
// synctest bubble. The test plays the origin, one request at a time.
type stage struct {
	t       *testing.T
	memory  *store.Memory
	members []*httpcache.Cache

	mu     sync.Mutex
	visits []*visit
}

// A visit is a request that waits at the origin.
type visit struct {
	*http.Request
	resp chan *http.Response
	body *io.PipeWriter
}

func onStage(t *testing.T, cfg httpcache.Config, test func(t *testing.T, s *stage)) {
	synctest.Test(t, func(t *testing.T) {
		s := &stage{t: t, memory: newMemory(t, 64<<20, nil)}
		cfg.Cache = s.memory
		for range 4 {
			s.members = append(s.members, newCache(t, cfg))
		}
		test(t, s)
	})
}

// onEachStore runs a test on one shared store, and on a real array of four nodes. There s.memory is nil.
func onEachStore(t *testing.T, cfg httpcache.Config, test func(t *testing.T, s *stage)) {
	t.Run("memory", func(t *testing.T) { onStage(t, cfg, test) })
	t.Run("array", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			s := &stage{t: t}
			for _, cfg.Cache = range newArray(t, "a", "b", "c", "d") {
				s.members = append(s.members, newCache(t, cfg))
			}
			test(t, s)
		})
	})
}

func newArray(t *testing.T, addrs ...string) (nodes []*cluster.Node) {
	network, err := transport.NewNetwork(transport.NetworkConfig{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { network.Close() })
	for _, addr := range addrs {
		tr, err := network.Listen(addr)
		if err != nil {
			t.Fatal(err)
		}
		node, err := cluster.New(cluster.Config{Transport: tr, Members: cluster.Addrs(addrs...), Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { node.Close() })
		nodes = append(nodes, node)
	}
	time.Sleep(5 * time.Second) // of the bubble's, for the nodes to meet
	return nodes
}

func (s *stage) RoundTrip(r *http.Request) (*http.Response, error) {
	v := &visit{Request: r, resp: make(chan *http.Response, 1)}
	s.mu.Lock()
	s.visits = append(s.visits, v)
	s.mu.Unlock()
	select {
	case resp := <-v.resp:
		if resp == nil {
			return nil, io.ErrClosedPipe
		}
		return resp, nil
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
}

// allArrivals lets everyone run, and returns the requests that have reached the origin since the last call.
func (s *stage) allArrivals() []*visit {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	visits := s.visits
	s.visits = nil
	return visits
}

func (s *stage) arrivals(n int) []*visit {
	s.t.Helper()
	visits := s.allArrivals()
	if len(visits) != n {
		s.t.Fatalf("%d requests reached the origin, want %d", len(visits), n)
	}
	return visits
}

func (s *stage) arrival() *visit {
	s.t.Helper()
	return s.arrivals(1)[0]
}

// begin sends a header.
func (v *visit) begin(status int, fields ...string) *visit {
	resp := &http.Response{StatusCode: status, Header: http.Header{}, ContentLength: -1}
	setFields(resp.Header, fields...)
	resp.Body, v.body = io.Pipe()
	v.resp <- resp
	return v
}

// send returns when the cache has read the data.
func (v *visit) send(data string) error {
	_, err := io.WriteString(v.body, data)
	return err
}

// finish sends the rest of the body as fast as the cache will read it.
func (v *visit) finish(data string) {
	go func() { v.body.CloseWithError(v.send(data)) }()
}

func (v *visit) answer(body string, fields ...string) { v.begin(http.StatusOK, fields...).finish(body) }

func (v *visit) fail() { v.resp <- nil }

// A viewer is a client that reads as fast as it can.
type viewer struct {
	leave context.CancelFunc
	done  chan struct{}

	mu   sync.Mutex
	seen strings.Builder
	res  result
}

func (s *stage) get(member int, fields ...string) *viewer {
	ctx, cancel := context.WithCancel(s.t.Context())
	v := &viewer{leave: cancel, done: make(chan struct{})}
	go func() {
		defer close(v.done)
		resp, err := s.members[member%len(s.members)].Transport(s).RoundTrip(newRequest(ctx, http.MethodGet, pageURL, fields...))
		if v.res.err = err; err == nil {
			defer resp.Body.Close()
			v.res.status, v.res.header = resp.StatusCode, resp.Header
			_, v.res.err = io.Copy(v, resp.Body)
		}
	}()
	return v
}

// crowd starts n viewers, spread over the members.
func (s *stage) crowd(n int, fields ...string) []*viewer {
	viewers := make([]*viewer, n)
	for i := range viewers {
		viewers[i] = s.get(i, fields...)
	}
	return viewers
}

// idle starts a request, and returns its body unread once the origin has been given a header.
func (s *stage) idle(member int, fields ...string) (*visit, io.ReadCloser) {
	body := make(chan io.ReadCloser)
	go func() {
		resp, err := s.members[member].Transport(s).RoundTrip(newRequest(s.t.Context(), http.MethodGet, pageURL)) //nolint:bodyclose // the test does
		if err != nil {
			panic(err)
		}
		body <- resp.Body
	}()
	return s.arrival().begin(http.StatusOK, fields...), <-body
}

func (v *viewer) Write(b []byte) (int, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.seen.Write(b)
}

func (v *viewer) sofar() string {
	synctest.Wait()
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.seen.String()
}

func (v *viewer) wait() result {
	<-v.done
	v.res.body = v.seen.String()
	return v.res
}

// prime stores a response.
func (s *stage) prime(body string, fields ...string) {
	s.t.Helper()
	v := s.get(0)
	s.arrival().answer(body, fields...)
	wantBody(s.t, v.wait(), body)
}
