package icp

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/store"
)

func networks(text string) []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix(text)} }

func always(context.Context, string) bool { return true }

func startResponder(t *testing.T, peers string, has func(context.Context, string) bool) (*Responder, net.Conn) {
	r, err := NewResponder(ResponderConfig{Peers: networks(peers), Has: has})
	if err != nil {
		t.Fatal(err)
	}
	conn, err := net.Dial("udp", r.Addr())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close(); r.Close() })
	return r, conn
}

func send(t *testing.T, conn net.Conn, datagram []byte) {
	t.Helper()
	if _, err := conn.Write(datagram); err != nil {
		t.Fatal(err)
	}
}

func receive(conn net.Conn, wait time.Duration) []byte {
	buf := make([]byte, MaxMessageSize)
	_ = conn.SetReadDeadline(time.Now().Add(wait))
	n, _ := conn.Read(buf)
	return buf[:n]
}

func TestResponderRepliesAsSquidDid(t *testing.T) {
	memory, _ := store.NewMemory(store.Config{})
	cache, _ := httpcache.New(httpcache.Config{Cache: memory})
	defer cache.Close()
	for path, lifetime := range map[string]string{"cached": "3600", "short20": "20", "short40": "40", "sibhit?q=1": "3600"} {
		cache.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age="+lifetime)
			w.WriteHeader(http.StatusOK)
		})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://example.com/"+path, nil))
	}
	testenv.Eventually(t, "all are stored", func() bool { return cache.Stats().Stored == 4 })

	r, conn := startResponder(t, "127.0.0.0/8", Holds(cache))
	rows := recorded(t)
	for _, name := range []string{"hit", "miss", "err-unparsable-url", "empty-url", "flag-hit-obj", "fresh-20s", "fresh-40s", "reqnum-high", "sibhit?q=1"} {
		send(t, conn, rows[name].query)
		if got := receive(conn, time.Minute); !bytes.Equal(got, rows[name].reply) {
			t.Errorf("%s: got %x, want %x", name, got, rows[name].reply)
		}
	}
	if got, want := r.Stats(), (ResponderStats{Hits: 5, Misses: 2, BadURLs: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestStrangersAndNonQueriesGetNothing(t *testing.T) {
	row := recorded(t)["hit"]
	for want, c := range map[ResponderStats]struct {
		peers     string
		datagrams [][]byte
	}{
		{Strangers: 1}: {"127.0.0.2/32", [][]byte{row.query}},
		{Malformed: 3}: {"127.0.0.1/32", [][]byte{row.reply, row.query[:30], {}}},
	} {
		r, conn := startResponder(t, c.peers, always)
		for _, datagram := range c.datagrams {
			send(t, conn, datagram)
		}
		testenv.Eventually(t, "they are counted", func() bool { return r.Stats() == want })
		r.Close()
		if got := receive(conn, 10*time.Millisecond); len(got) > 0 {
			t.Errorf("with %+v the responder sent %x", want, got)
		}
	}
}

func TestResponderShedsPastItsBoundOnLookups(t *testing.T) {
	entered, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	_, conn := startResponder(t, "127.0.0.1/32", func(context.Context, string) bool {
		entered <- struct{}{}
		<-release
		return true
	})
	query := recorded(t)["hit"].query
	for range maxLookups {
		send(t, conn, query)
		<-entered
	}
	send(t, conn, query)
	if m, err := Decode(receive(conn, time.Minute)); m.Op != OpMissNoFetch {
		t.Fatalf("got %+v, %v", m, err)
	}
}

func TestBadConfigNamesTheCause(t *testing.T) {
	responder := func(cfg ResponderConfig) error { _, err := NewResponder(cfg); return err }
	client := func(cfg ClientConfig) error { _, err := NewClient(cfg); return err }
	for cause, err := range map[string]error{
		"Has is nil":     responder(ResponderConfig{}),
		"Peers is empty": responder(ResponderConfig{Has: always}),
		"as IPv4":        responder(ResponderConfig{Has: always, Peers: networks("::ffff:127.0.0.1/128")}),
		"0 Siblings":     client(ClientConfig{}),
		"want host:port": client(ClientConfig{Siblings: []Sibling{{HTTP: "127.0.0.1:3128"}}}),
		"positive":       client(ClientConfig{Siblings: []Sibling{{}}, Timeout: -1}),
	} {
		if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v; want %q", err, cause)
		}
	}
}
