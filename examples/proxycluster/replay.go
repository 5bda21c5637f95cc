package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

// A share is some of the requests, and the bytes of their bodies.
type share struct{ requests, bytes int64 }

// A result says where each request of a replay was answered.
type result map[coopcache.Tier]share

func (r result) add(tier coopcache.Tier, requests, bytes int64) {
	r[tier] = share{r[tier].requests + requests, r[tier].bytes + bytes}
}

// replay sends the requests one by one through a new proxy to a new origin,
// and calls after with the index of each that it has checked.
func replay(ctx context.Context, requests []object, memory int64, tiers []store.TierConfig, after func(i int) error) (result, error) {
	source := new(origin)
	originServer := httptest.NewServer(source)
	defer originServer.Close()
	proxy, err := newProxy(&url.URL{Scheme: "http", Host: originServer.Listener.Addr().String()}, memory, tiers...)
	if err != nil {
		return nil, err
	}
	proxyServer := httptest.NewServer(proxy)
	defer proxyServer.Close()

	res, c := result{}, client{proxy: proxyServer}
	for i, o := range requests {
		tier, err := c.get(ctx, o)
		if err != nil {
			return nil, fmt.Errorf("request %d, for %s: %w", i+1, o.path(), err)
		}
		// The origin's own counts decide what is a hit: a body that needed one
		// range from the origin is a miss, whatever its header said.
		asked, sent := source.requests.Swap(0), source.bytes.Swap(0)
		res.add(coopcache.TierOrigin, min(asked, 1), sent)
		res.add(tier, 1-min(asked, 1), max(o.size-sent, 0))
		if err := after(i); err != nil {
			return nil, err
		}
	}
	return res, nil
}

type client struct {
	proxy     *httptest.Server
	got, want [32 << 10]byte
}

// get checks an object's body, and returns the tier that Cache-Status names.
func (c *client) get(ctx context.Context, o object) (coopcache.Tier, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, c.proxy.URL+o.path(), nil)
	if err != nil {
		return "", err
	}
	resp, err := c.proxy.Client().Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("status %s", resp.Status)
	}
	if strings.Contains(resp.Header.Get("Cache-Status"), "detail="+string(coopcache.TierBackup)) {
		return coopcache.TierBackup, c.check(resp.Body, o)
	}
	return coopcache.TierMemory, c.check(resp.Body, o)
}

func (c *client) check(body io.Reader, o object) error {
	want := o.body()
	for at := int64(0); ; {
		n, err := body.Read(c.got[:])
		if m, _ := io.ReadFull(want, c.want[:n]); !bytes.Equal(c.got[:n], c.want[:m]) {
			return fmt.Errorf("wrong body from byte %d on", at)
		}
		switch at += int64(n); {
		case errors.Is(err, io.EOF) && at == o.size:
			return nil
		case err != nil:
			return fmt.Errorf("body ends after %d of %d bytes: %w", at, o.size, err)
		}
	}
}
