package edge

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/edge/accesslog"
	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

// A Node is a caching proxy with all its parts.
type Node struct {
	service
	clients  *port // nil if there is none
	stores   *stack.Stack
	cache    *httpcache.Cache
	siblings *icp.Client    // nil if there are none
	log      *accesslog.Log // nil if there is none

	handler  http.Handler
	cacheURL func(string) (string, error) // turns what an operator purges into a URL that the cache knows
}

// Open binds the node's ports, opens its stores and joins any array. Call [Node.Run] next.
func Open(cfg Config) (*Node, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	n := &Node{}
	n.start(cfg.Logger, n.Ready)
	if err := cmp.Or(n.assemble(cfg), n.err); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	if cfg.LimitHeap {
		limitHeap(cmp.Or(cfg.Store.Memory, stack.DefaultMemory), cfg.Store.Disk, cfg.Limits.maxConns())
	}
	return n, nil
}

func (n *Node) assemble(cfg Config) (err error) {
	if cfg.Listen != "" {
		if n.clients, err = n.bind("listen", cfg.Listen, cfg.Limits.server(), cfg.Limits.drain()); err != nil {
			return err
		}
		watch(&n.service, "conns", n.clients.server.Stats)
	}
	if err := cmp.Or(n.bindAdmin(cfg.Admin), n.openAccessLog(cfg), n.openSiblings(cfg.ICP)); err != nil {
		return err
	}
	if err := n.openCache(cfg); err != nil {
		return err
	}
	if cfg.Forward.Enabled {
		n.openForward(cfg.Forward)
	} else {
		origin, _ := parseOrigin(cfg.Origin) // Check has passed
		n.openReverse(origin, cfg.OriginHost)
	}
	if n.log != nil {
		n.handler = n.log.Handler(n.handler)
	}
	n.admin.Handle("POST /purge", http.HandlerFunc(n.purge))
	return n.openResponder(cfg.ICP)
}

func (n *Node) openCache(cfg Config) (err error) {
	cfg.Store.Logger = cmp.Or(cfg.Store.Logger, n.logger)
	if n.stores, err = stack.Open(cfg.Store); err != nil {
		return err
	}
	n.open.Add(n.stores)
	n.watchParts(n.stores.Parts())
	n.showArray()

	settings := httpcache.Config{Cache: n.stores.Cache(), StoreSetCookie: cfg.Cache.StoreSetCookie, Logger: n.logger, Detach: true}
	if cfg.Forward.Enabled {
		settings.TargetedFields = []string{} // CDN-Cache-Control is for the origin's own caches
	}
	if n.cache, err = httpcache.New(settings); err != nil {
		return err
	}
	n.open.Add(n.cache)
	watch(&n.service, "http", n.cache.Stats)
	return nil
}

// Run serves the node's ports until ctx ends, a port fails or Close is called. Then it closes the node.
func (n *Node) Run(ctx context.Context) error {
	if n.clients != nil {
		n.serve(n.clients, n.handler)
	}
	return errors.Join(n.run(ctx, "proxy"), n.Close())
}

// Handler answers clients' requests, for a server of your own.
func (n *Node) Handler() http.Handler {
	// The node's handlers change the request, which only its own server expects.
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { n.handler.ServeHTTP(w, r.Clone(r.Context())) })
}

// Addr returns the address that Config.Listen was bound to, or "".
func (n *Node) Addr() string {
	if n.clients == nil {
		return ""
	}
	return n.clients.addr
}

// Ready returns why the node should get no traffic, or nil.
func (n *Node) Ready() error { return cmp.Or(n.running(), n.stores.Ready()) }

// Close stops the node. It fails its health check, closes the clients' ports, and lets
// requests under way finish. Then it hands its objects over, and closes the stores.
func (n *Node) Close() error {
	n.stop()
	// The clients drain first, while every other part is there for them.
	if n.clients != nil {
		n.clients.Close()
	}
	return n.open.Close()
}
