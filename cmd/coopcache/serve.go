package main

import (
	"cmp"
	"context"
	"flag"
	"log/slog"
	"net/url"

	"github.com/coopcache/coopcache/httpcache"
)

type serveFlags struct {
	listen, admin  string
	origin         *url.URL
	originHost     string
	storeSetCookie bool

	memory byteSize
	disk   diskFlags
	backup commaList
	peers  peerFlags
}

func parseServe(args []string, std stdio) (serveFlags, error) {
	f := serveFlags{memory: 256 << 20}
	flags := flag.NewFlagSet("serve", flag.ContinueOnError)
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8080", "`address` for clients")
	flags.StringVar(&f.admin, "admin", "", "`address` for /healthz, /status and /purge; it has no authentication")
	flags.Func("origin", "`URL` of the server to stand in front of", func(text string) (err error) {
		f.origin, err = parseOrigin(text)
		return err
	})
	flags.StringVar(&f.originHost, "origin-host", "", "`host` to ask the origin for, whichever the client names")
	flags.BoolVar(&f.storeSetCookie, "store-set-cookie", false, "store responses that have Set-Cookie, and so give the cookie to every client")
	flags.Var(&f.memory, "memory", "`size` of all that is cached in memory")
	f.disk.register(flags)
	flags.Var(&f.backup, "backup", "a few `stations` of the client cluster to back evicted objects up to, between commas")
	f.peers.register(flags)
	switch err := parseFlags(flags, "coopcache serve -listen ADDR -origin URL [flags]", args, std); {
	case err != nil:
		return f, err
	case f.origin == nil:
		return f, usagef("-origin is required")
	}
	_, err := f.peers.secret() // a bad file is an error even while no peer needs it
	err = cmp.Or(err, f.disk.resolve(), checkAddrs("backup", f.backup))
	return f, err
}

func runServe(ctx context.Context, args []string, std stdio) (err error) {
	f, err := parseServe(args, std)
	if err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(std.err, nil))
	var open closers
	defer open.closeInto(&err)

	tiers, err := openTiers(f, logger, &open)
	if err != nil {
		return err
	}
	cache, err := httpcache.New(httpcache.Config{Cache: tiers.top, StoreSetCookie: f.storeSetCookie, Logger: logger})
	if err != nil {
		return err
	}
	open.add(cache)
	proxy := newReverseProxy(f.origin, f.originHost, cache, logger)
	open.add(proxy)

	ports := []port{{"listen", f.listen, proxy}}
	if f.admin != "" {
		ports = append(ports, port{"admin", f.admin, (&admin{cache, tiers, proxy.cacheURL}).handler()})
	}
	return serveHTTP(ctx, ports, logger)
}
