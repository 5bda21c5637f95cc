package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/httpcache"
)

// adminHandler serves the operator's port. The proxy is stopping once running has ended.
func (p *proxy) adminHandler(running context.Context) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := p.ready(running); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /status", p.writeStatus)
	mux.HandleFunc("POST /purge", p.purge)
	// A web page open in the operator's browser must not be able to purge.
	return http.NewCrossOriginProtection().Handler(mux)
}

func (p *proxy) ready(running context.Context) error {
	switch {
	case running.Err() != nil:
		return errors.New("stopping")
	case p.array != nil:
		return p.array.Ready()
	}
	return nil
}

func (p *proxy) writeStatus(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	out := json.NewEncoder(w)
	out.SetIndent("", "  ")
	_ = out.Encode(p.status()) // fails only if the client has gone
}

func (p *proxy) purge(w http.ResponseWriter, r *http.Request) {
	urls, tags, err := p.purgeTargets(r.URL.RawQuery)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	for _, target := range urls {
		err = errors.Join(err, p.cache.Purge(r.Context(), target))
	}
	for _, tag := range tags {
		err = errors.Join(err, p.cache.PurgeTag(r.Context(), tag))
	}
	switch {
	case errors.Is(err, httpcache.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case errors.Is(err, cluster.ErrCutOff):
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	case err != nil:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	default:
		fmt.Fprintln(w, "purged")
	}
}

func (p *proxy) purgeTargets(rawQuery string) (urls, tags []string, err error) {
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
		target, err := p.reverse.cacheURL(text)
		if err != nil {
			return nil, nil, err
		}
		urls = append(urls, target)
	}
	return urls, query["tag"], nil
}
