package p2p

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func body(key string) []byte { return bytes.Repeat([]byte("<"+key+">"), 1000) }

func loadBody(_ context.Context, key string) (coopcache.Object, error) {
	return coopcache.Object{Value: body(key)}, nil
}

func listenTCP(t *testing.T) *transport.TCP {
	tcp, err := transport.Listen(transport.Config{Logger: quiet})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { tcp.Close() })
	return tcp
}

func startTCPClients(t *testing.T, scheme Scheme, count int) (clients []*Client) {
	cfg := Config{Scheme: scheme, MaxBytes: 200 << 10, Timeout: 30 * time.Second, Logger: quiet}
	if scheme.HasProxy() {
		memory, _ := store.NewMemory(store.Config{MaxBytes: 200 << 10})
		tcp := listenTCP(t)
		if _, err := NewProxy(ProxyConfig{Transport: tcp, Scheme: scheme, Cache: memory, Load: loadBody, Key: proxyKey}); err != nil {
			t.Fatal(err)
		}
		cfg.Proxy, cfg.ProxyKeys = tcp.Addr(), []ed25519.PublicKey{proxyPublic}
	}
	for range count {
		cfg.Transport = listenTCP(t)
		c, err := New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
		if err := c.Join(t.Context()); err != nil {
			t.Fatal(err)
		}
		clients, cfg.SeedAddrs = append(clients, c), []string{c.addr}
	}
	return clients
}

// The killed clients' sockets close with requests under way, and they say no goodbye.
func TestKillingAFifthOfTheClientsFailsNoRequest(t *testing.T) {
	clients, each := 20, 150
	if testing.Short() {
		clients, each = 10, 40
	}
	for _, scheme := range Schemes() {
		t.Run(string(scheme), func(t *testing.T) { fetchThroughAKill(t, startTCPClients(t, scheme, clients), each) })
	}
}

func fetchThroughAKill(t *testing.T, all []*Client, each int) {
	victims := all[:len(all)/5]
	var done, sharedAfter atomic.Int64
	var killed atomic.Bool
	var wg sync.WaitGroup
	for n, c := range all {
		wg.Go(func() {
			zipf := rand.NewZipf(rand.New(rand.NewPCG(1, uint64(n))), 1.1, 8, 200)
			for range each {
				key := strconv.FormatUint(zipf.Uint64(), 10)
				obj, err := c.Fetch(t.Context(), key, loadBody)
				if err != nil || !bytes.Equal(obj.Value, body(key)) {
					t.Errorf("client %d fetched %d bytes for %s, and %v", n, len(obj.Value), key, err)
				}
				if killed.Load() && obj.Tier == coopcache.TierPeer {
					sharedAfter.Add(1)
				}
				if done.Add(1) == int64(len(all)*each/2) {
					for _, v := range victims {
						v.cfg.Transport.Close()
					}
					killed.Store(true)
				}
			}
		})
	}
	wg.Wait()
	if t.Logf("%d requests; after the kill, %d came from other clients", done.Load(), sharedAfter.Load()); sharedAfter.Load() == 0 {
		t.Error("the survivors shared nothing")
	}
}
