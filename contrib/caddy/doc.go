// Package caddycache adds coopcache to Caddy. Importing it registers three modules:
//
//   - the handler http.handlers.coopcache, which is the Caddyfile's coopcache directive;
//   - the app coopcache, which holds the memory, disk and array that all the handlers share;
//   - the admin routes POST /coopcache/purge and GET /coopcache/status.
//
// docs/caddy.md in the repository describes their settings.
package caddycache

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

// name is that of the app, the global option and the directive.
const name = "coopcache"

func init() {
	caddy.RegisterModule(&App{})
	caddy.RegisterModule(&Handler{})
	caddy.RegisterModule(adminAPI{})
	httpcaddyfile.RegisterGlobalOption(name, parseApp)
	httpcaddyfile.RegisterHandlerDirective(name, parseHandler)
	// This late, a hit skips no directive that can refuse a request: handle, abort, error and respond all come first.
	httpcaddyfile.RegisterDirectiveOrder(name, httpcaddyfile.Before, "reverse_proxy")
}
