package caddycache

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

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
	selections, err := httpcache.ParseSelections(r.URL.RawQuery)
	for _, s := range selections {
		err = errors.Join(err, current.cache.Invalidate(r.Context(), s))
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, httpcache.ErrInvalid):
		return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
	case errors.Is(err, httpcache.ErrOutdated):
		return caddy.APIError{HTTPStatus: http.StatusConflict, Err: err}
	}
	return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: err}
}

func status(current *running, w http.ResponseWriter, _ *http.Request) error {
	parts := map[string]any{"ready": current.stack.Ready() == nil, "http": current.cache.Stats()}
	for _, part := range current.stack.Parts() {
		parts[part.Name] = part.Stats()
	}
	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(parts)
}
