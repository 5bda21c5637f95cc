package caddycache

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/caddyserver/caddy/v2"

	"github.com/coopcache/coopcache/httpcache"
)

// adminAPI adds the cache's routes to Caddy's admin endpoint.
type adminAPI struct{}

func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api." + name, New: func() caddy.Module { return adminAPI{} }}
}

func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{route(http.MethodPost, "purge", purge), route(http.MethodGet, "status", status)}
}

func route(method, path string, serve func(*running, http.ResponseWriter, *http.Request) error) caddy.AdminRoute {
	return caddy.AdminRoute{Pattern: "/" + name + "/" + path, Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != method {
			w.Header().Set("Allow", method)
			return caddy.APIError{HTTPStatus: http.StatusMethodNotAllowed, Err: fmt.Errorf("the method is %s, want %s", r.Method, method)}
		}
		current := process.running.Load()
		if current == nil {
			return caddy.APIError{HTTPStatus: http.StatusNotFound, Err: errors.New("this configuration has no coopcache handler")}
		}
		return serve(current, w, r)
	})}
}

func purge(current *running, _ http.ResponseWriter, r *http.Request) error {
	purges := map[string]func(context.Context, string) error{"url": current.cache.Purge, "tag": current.cache.PurgeTag}
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil || len(query) == 0 || len(query["url"])+len(query["tag"]) == 0 {
		return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: errors.New("want url=URL or tag=TAG")}
	}
	for key, values := range query {
		if purges[key] == nil {
			return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: fmt.Errorf("unknown parameter %q, want url or tag", key)}
		}
		for _, value := range values {
			if err := purges[key](r.Context(), value); errors.Is(err, httpcache.ErrInvalid) {
				return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
			} else if err != nil {
				return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: err}
			}
		}
	}
	return nil
}

func status(current *running, w http.ResponseWriter, _ *http.Request) error {
	parts := map[string]any{"ready": current.stack.Ready() == nil, "http": current.cache.Stats()}
	for _, part := range current.stack.Parts() {
		parts[part.Name] = part.Stats()
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(parts)
}
