package caddycache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/coopcache/coopcache/httpcache"
)

// Handler answers from the cache, and runs the handlers after it when it cannot.
// A response is stored under the URL that the client asked for, whatever has rewritten it since.
type Handler struct {
	// DefaultTTL is the lifetime of a successful response that has neither
	// Cache-Control nor Expires, such as a file. The default is HTTP's own rule: a
	// tenth of the time since Last-Modified, up to a day.
	DefaultTTL caddy.Duration `json:"default_ttl,omitempty"`

	// Variant keeps the responses of one URL apart by its text, after placeholders
	// are replaced. A purge of the URL covers them all. The default is to go by Vary alone.
	Variant string `json:"variant,omitempty"`

	app *App
}

// CaddyModule implements [caddy.Module].
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers." + name, New: func() caddy.Module { return new(Handler) }}
}

// Provision loads the [App].
func (h *Handler) Provision(ctx caddy.Context) error {
	if err := checkDuration("default_ttl", time.Duration(h.DefaultTTL)); err != nil {
		return err
	}
	app, err := ctx.App(name)
	if err == nil {
		h.app = app.(*App)
	}
	return err
}

// A rule is what a handler tells the shared cache about a request, through its context.
type rule struct {
	variant    string
	defaultTTL time.Duration
}

type ruleKey struct{}

func ruleOf(r *http.Request) rule {
	found, _ := r.Context().Value(ruleKey{}).(rule)
	return found
}

func variantOf(r *http.Request) string { return ruleOf(r).variant }

func lifetimeOf(r *http.Request, status int, h http.Header, lifetime time.Duration) time.Duration {
	if status >= http.StatusMultipleChoices || h["Cache-Control"] != nil || h["Cdn-Cache-Control"] != nil || h["Expires"] != nil {
		return lifetime
	}
	return cmp.Or(ruleOf(r).defaultTTL, lifetime)
}

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	ctx := r.Context()
	cache := h.app.cache(ctx)
	// A second handler on a request's way would wait for the first, and an error's page is not the URL's content.
	if cache == nil || ctx.Value(ruleKey{}) != nil || ctx.Value(caddyhttp.ErrorCtxKey) != nil {
		return next.ServeHTTP(w, r)
	}
	original := ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	public := r.WithContext(context.WithValue(ctx, ruleKey{}, rule{h.variant(r, &original), time.Duration(h.DefaultTTL)}))
	public.URL, public.RequestURI = original.URL, original.RequestURI

	if r.Method != http.MethodGet && r.Method != http.MethodHead { // the cache only watches these go by
		return cache.Serve(w, public, httpcache.Origin{Serve: func(w http.ResponseWriter, _ *http.Request) error { return next.ServeHTTP(w, r) }})
	}
	// Over HTTP/2 a response cannot end until this method returns, so a revalidation must be able to outlive it.
	rest := newFork(r, next)
	defer rest.join()
	return cache.Serve(w, public, httpcache.Origin{Serve: rest.serve, Status: statusOf, Detach: true})
}

// variant sets apart the requests for one URL that Caddy may answer differently.
func (h *Handler) variant(r, original *http.Request) string {
	var rewritten, server, own string
	if r.RequestURI != original.RequestURI {
		rewritten = r.RequestURI // which may depend on a field or a file
	}
	if !namesOwnPort(r) {
		// Otherwise a client of :80 could read or replace the responses of :8080, by naming that port in Host.
		server = r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server).Name()
	}
	if h.Variant != "" {
		own = r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).ReplaceAll(h.Variant, "")
	}
	if rewritten == "" && server == "" && own == "" {
		return ""
	}
	return fmt.Sprintf("%q %q %q", rewritten, server, own)
}

// namesOwnPort reports whether r's Host has the port on which it arrived.
func namesOwnPort(r *http.Request) bool {
	named := (&url.URL{Host: r.Host}).Port()
	if named == "" {
		if named = "80"; r.TLS != nil {
			named = "443"
		}
	}
	switch local := r.Context().Value(http.LocalAddrContextKey).(type) {
	case *net.TCPAddr:
		return named == strconv.Itoa(local.Port)
	case *net.UDPAddr:
		return named == strconv.Itoa(local.Port)
	}
	return false
}

func statusOf(err error) int {
	e, _ := errors.AsType[caddyhttp.HandlerError](err)
	return cmp.Or(e.StatusCode, http.StatusInternalServerError)
}

var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
