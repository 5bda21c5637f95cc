package main

import (
	"context"
	"errors"
	"net/http"
	"net/http/httputil"
	"net/url"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

// This file is the part to copy. Beyond loopback, give each transport an Addr
// and the same Secret.

// startStation lends maxBytes of a client's memory to the cluster that seeds belong to.
// Its name decides its place there, whichever port it gets.
func startStation(ctx context.Context, name string, seeds []string, maxBytes int64) (addr string, stop func() error, err error) {
	objects, err := store.NewMemory(store.Config{MaxBytes: maxBytes, Policy: policy.LRU})
	if err != nil {
		return "", nil, err
	}
	end, err := transport.Listen(transport.Config{})
	if err != nil {
		return "", nil, err
	}
	station, err := backupicp.NewStation(backupicp.StationConfig{Transport: end, Name: name, SeedAddrs: seeds, Store: objects})
	if err != nil {
		return "", nil, errors.Join(err, end.Close())
	}
	stop = func() error { return errors.Join(end.Close(), station.Close(), objects.Close()) }
	if err := station.Join(ctx); err != nil {
		return "", nil, errors.Join(err, stop())
	}
	return end.Addr(), stop, nil
}

// connectBackup returns the client cluster behind a few entry stations, as a tier.
func connectBackup(entries []string) (tier store.TierConfig, stop func() error, err error) {
	end, err := transport.Listen(transport.Config{DialOnly: true})
	if err != nil {
		return tier, nil, err
	}
	backup, err := backupicp.NewTier(backupicp.TierConfig{Transport: end, Entries: entries})
	if err != nil {
		return tier, nil, errors.Join(err, end.Close())
	}
	return store.TierConfig{Store: backup}, func() error { return errors.Join(backup.Close(), end.Close()) }, nil
}

// newProxy returns a caching reverse proxy. It uses LRU, as the paper does.
func newProxy(origin *url.URL, maxBytes int64, tiers ...store.TierConfig) (http.Handler, error) {
	cache, err := store.NewMemory(store.Config{MaxBytes: maxBytes, Policy: policy.LRU, Tiers: tiers})
	if err != nil {
		return nil, err
	}
	return httpcache.Handler(cache, httputil.NewSingleHostReverseProxy(origin)), nil
}
