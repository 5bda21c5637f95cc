package main

import (
	"cmp"
	"context"
	"flag"
	"log/slog"
	"net/url"
	"time"

	"github.com/coopcache/coopcache/cmd/coopcache/internal/server"
	"github.com/coopcache/coopcache/httpcache"
)

const (
	adminConns = 256
	adminDrain = time.Second
)

type serveFlags struct {
	listen, admin  string
	origin         *url.URL
	originHost     string
	storeSetCookie bool
	limits         limitFlags

	memory byteSize
	disk   diskFlags
	backup commaList
	array  arrayFlags
	peers  peerFlags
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
	f.limits.register(flags)
	f.disk.register(flags)
	f.array.register(flags)
	f.peers.register(flags)
	switch err := parseFlags(flags, "coopcache serve -listen ADDR -origin URL [flags]", args, std); {
	case err != nil:
		return nil, err
	case f.origin == nil:
		return nil, usagef("-origin is required")
	}
	_, err := f.peers.secret() // a bad file is an error even while no peer needs it
	return f, cmp.Or(err, f.limits.check(), f.disk.resolve(), f.array.check(flags), checkAddrs("backup", f.backup))
}

// A proxy is a running serve command.
type proxy struct {
	tiers
	clients, admin *port
	cache          *httpcache.Cache
	reverse        *reverseProxy
}

func runServe(ctx context.Context, args []string, std stdio) (err error) {
	f, err := parseServe(args, std)
	if err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(std.err, nil))
	var open closers
	defer open.closeInto(&err)
	p, err := openProxy(f, logger, &open)
	if err != nil {
		return err
	}

	failed := make(chan error, 2)
	f.limits.server.Handler = p.reverse
	p.clients.serve(f.limits.server, failed)
	if p.admin != nil {
		p.admin.serve(server.Config{Handler: p.adminHandler(ctx), MaxConns: adminConns}, failed)
	}
	logger.Info("proxy is serving", p.addresses()...)
	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	// The admin port outlasts the clients', and both need every other part.
	if p.admin != nil {
		open.add(p.admin)
	}
	open.add(p.clients)
	return err
}

func openProxy(f *serveFlags, logger *slog.Logger, open *closers) (p *proxy, err error) {
	p = new(proxy)
	if p.clients, err = bindPort("listen", f.listen, f.limits.drain, logger); err != nil {
		return nil, err
	}
	open.add(p.clients)
	if f.admin != "" {
		if p.admin, err = bindPort("admin", f.admin, adminDrain, logger); err != nil {
			return nil, err
		}
		open.add(p.admin)
	}
	if p.tiers, err = openTiers(f, logger, open); err != nil {
		return nil, err
	}
	if p.cache, err = httpcache.New(httpcache.Config{Cache: p.top, StoreSetCookie: f.storeSetCookie, Logger: logger}); err != nil {
		return nil, err
	}
	open.add(p.cache)
	p.reverse = newReverseProxy(f.origin, f.originHost, p.cache, logger)
	open.add(p.reverse)
	return p, nil
}

// addresses lists, for the log, where each flag's port is reached.
func (p *proxy) addresses() []any {
	list := []any{"listen", p.clients.listener.Addr().String()}
	if p.admin != nil {
		list = append(list, "admin", p.admin.listener.Addr().String())
	}
	if p.array != nil {
		list = append(list, "id", p.array.id, "peer-listen", p.transport.Addr(), "gossip-listen", p.array.gossip.Addr())
	}
	return list
}
