package main

import (
	"cmp"
	"context"
	"flag"
	"net/http"
	"net/url"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/cmd/coopcache/internal/accesslog"
	"github.com/coopcache/coopcache/httpcache"
)

type serveFlags struct {
	listen, admin  string
	origin         *url.URL
	originHost     string
	storeSetCookie bool
	accessLog      string
	forward        forwardFlags
	mesh           meshFlags
	limits         limitFlags

	memory           byteSize
	disk             diskFlags
	backup           commaList
	backupSecretFile string
	array            arrayFlags
	peers            peerFlags
}

func parseServe(args []string, std stdio) (*serveFlags, error) {
	f := &serveFlags{memory: 256 << 20}
	flags := flag.NewFlagSet("serve", flag.ContinueOnError)
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8080", "`address` for clients")
	flags.StringVar(&f.admin, "admin", "", "`address` for /healthz, /status, /metrics and /purge; it has no authentication")
	flags.Func("origin", "`URL` of the server to stand in front of", func(text string) (err error) {
		f.origin, err = parseOrigin(text)
		return err
	})
	flags.StringVar(&f.originHost, "origin-host", "", "`host` to ask the origin for, whichever the client names")
	flags.BoolVar(&f.storeSetCookie, "store-set-cookie", false, "store responses that have Set-Cookie, and so give the cookie to every client")
	flags.Var(&f.memory, "memory", "`size` of all that is cached in memory")
	flags.Var(&f.backup, "backup", "a few `stations` of the client cluster to back evicted objects up to, between commas")
	flags.StringVar(&f.backupSecretFile, "backup-secret-file", "", "`file` with the stations' secret, so that they need not have the array's (default: -secret-file)")
	flags.StringVar(&f.accessLog, "access-log", "", "`file` to log requests to in Squid's format, or - for standard output; SIGHUP reopens it")
	f.forward.register(flags)
	f.mesh.register(flags)
	f.limits.register(flags)
	f.disk.register(flags)
	f.array.register(flags)
	f.peers.register(flags)
	switch err := parseFlags(flags, "coopcache serve -listen ADDR (-origin URL | -forward) [flags]", args, std); {
	case err != nil:
		return nil, err
	case (f.origin != nil) == f.forward.enabled:
		return nil, usagef("want either -origin URL or -forward")
	case f.backupSecretFile != "" && len(f.backup) == 0:
		return nil, usagef("-backup-secret-file needs -backup")
	case f.peers.advertise != "" && !f.array.enabled():
		return nil, usagef("-advertise needs -peer-listen")
	}
	_, err := f.peers.secret() // a bad file is an error even while no peer needs it
	return f, cmp.Or(err, f.forward.check(flags), f.mesh.check(flags), f.limits.check(), f.disk.resolve(), f.array.check(flags), checkAddrs("backup", f.backup))
}

// A proxy is a running serve command.
type proxy struct {
	*service
	clients  *port
	top      coopcache.Cache
	cache    *httpcache.Cache
	siblings *icp.Client    // nil if there are none
	log      *accesslog.Log // nil if there is none

	handler  http.Handler
	cacheURL func(string) (string, error) // turns what an operator purges into a URL that the cache knows
}

func runServe(ctx context.Context, args []string, std stdio) (err error) {
	f, err := parseServe(args, std)
	if err != nil {
		return err
	}
	p := &proxy{service: newService(std)}
	defer p.open.closeInto(&err)
	if err := p.assemble(f, std); err != nil {
		return err
	}
	limitHeap(f.memory, f.disk.size, f.limits.server.MaxConns)
	p.serve(p.clients, p.handler)
	// The clients drain first, while every other part is there for them.
	defer p.clients.Close()
	mux := http.NewServeMux()
	mux.HandleFunc("POST /purge", p.purge)
	return p.run(ctx, "proxy", mux)
}

func (p *proxy) assemble(f *serveFlags, std stdio) (err error) {
	if p.clients, err = p.bind("listen", f.listen, f.limits.server, f.limits.drain); err != nil {
		return err
	}
	watch(p.readout, "conns", p.clients.server.Stats)
	if err := cmp.Or(p.bindAdmin(f.admin), p.openAccessLog(f, std.out), p.openSiblings(&f.mesh)); err != nil {
		return err
	}
	if err := p.openTiers(f); err != nil {
		return err
	}
	cfg := httpcache.Config{Cache: p.top, StoreSetCookie: f.storeSetCookie, Logger: p.logger}
	if f.forward.enabled {
		cfg.TargetedFields = []string{} // CDN-Cache-Control is for the origin's own caches
	}
	if p.cache, err = httpcache.New(cfg); err != nil {
		return err
	}
	p.open.add(p.cache)
	watch(p.readout, "http", p.cache.Stats)
	if f.forward.enabled {
		p.openForward(f.forward.guards)
	} else {
		p.openReverse(f.origin, f.originHost)
	}
	if p.log != nil {
		p.handler = p.log.Handler(p.handler)
	}
	return p.openResponder(&f.mesh)
}
