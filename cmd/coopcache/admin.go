package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// admin is the operator's port.
type admin struct {
	cache    *httpcache.Cache
	tiers    tiers
	cacheURL func(string) (string, error)
}

// status is the body of GET /status.
type status struct {
	HTTP      httpcache.Stats      `json:"http"`
	Memory    store.Stats          `json:"memory"`
	Disk      *disk.Stats          `json:"disk,omitempty"`
	Backup    *backupicp.TierStats `json:"backup,omitempty"`
	Transport *transport.Stats     `json:"transport,omitempty"`
}

func (a *admin) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /status", a.status)
	mux.HandleFunc("POST /purge", a.purge)
	// A web page open in the operator's browser must not be able to purge.
	return http.NewCrossOriginProtection().Handler(mux)
}

func (a *admin) status(w http.ResponseWriter, _ *http.Request) {
	s := status{HTTP: a.cache.Stats(), Memory: a.tiers.memory.Stats()}
	if a.tiers.disk != nil {
		s.Disk = new(a.tiers.disk.Stats())
	}
	if a.tiers.backup != nil {
		s.Backup = new(a.tiers.backup.Stats())
	}
	if a.tiers.transport != nil {
		s.Transport = new(a.tiers.transport.Stats())
	}
	w.Header().Set("Content-Type", "application/json")
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	_ = out.Encode(s) // fails only if the client has gone
}

func (a *admin) purge(w http.ResponseWriter, r *http.Request) {
	urls, tags, err := a.purgeTargets(r.URL.RawQuery)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	for _, target := range urls {
		err = errors.Join(err, a.cache.Purge(r.Context(), target))
	}
	for _, tag := range tags {
		err = errors.Join(err, a.cache.PurgeTag(r.Context(), tag))
	}
	switch {
	case errors.Is(err, httpcache.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case err != nil:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	default:
		fmt.Fprintln(w, "purged")
	}
}

func (a *admin) purgeTargets(rawQuery string) (urls, tags []string, err error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, nil, err
	}
	for name := range query {
		// Left unescaped, the target's own query would be cut off, and the wrong URL purged.
		if name != "url" && name != "tag" {
			return nil, nil, fmt.Errorf("unknown parameter %q; want url or tag, with any & in the URL escaped as %%26", name)
		}
	}
	if len(query) == 0 || slices.Contains(query["tag"], "") {
		return nil, nil, errors.New("nothing to purge; want /purge?url=URL or /purge?tag=TAG")
	}
	for _, text := range query["url"] {
		target, err := a.cacheURL(text)
		if err != nil {
			return nil, nil, err
		}
		urls = append(urls, target)
	}
	return urls, query["tag"], nil
}
