package edge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strings"

	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/edge/accesslog"
	"github.com/coopcache/coopcache/edge/admin"
	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

// A Node is a caching proxy with all its parts. It is safe for concurrent use.
type Node struct {
	service
	opened Config // as Open had it
	live   live
	name   string // random, so that no two nodes take each other for a loop

	clients       *port // nil if there is none
	addr, tlsAddr string
	stores        *stack.Stack
	cache         *httpcache.Cache
	siblings      *icp.Client       // nil if there are none
	log           *accesslog.Log    // nil if there is none
	purges        http.RoundTripper // to the nodes that purges are passed on to
	handler       http.Handler
}

// Run is [Open] and [Node.Run], for a program that needs nothing else of the node.
func Run(ctx context.Context, cfg Config) error {
	n, err := Open(cfg)
	if err != nil {
		return err
	}
	return n.Run(ctx)
}

// Open binds the node's ports, opens its stores and joins any array. Call [Node.Run] next.
func Open(cfg Config) (*Node, error) {
	t, err := cfg.compile(&table{})
	if err != nil {
		return nil, err
	}
	n := &Node{opened: cfg, name: "coopcache-" + strings.ToLower(rand.Text()[:10])}
	n.live.table.Store(t)
	n.start(cfg.Logger, n.Ready)
	if err := cmp.Or(n.assemble(cfg, t), n.err); err != nil {
		return nil, errors.Join(cfg.source.locate(err), n.Close())
	}
	if cfg.LimitHeap {
		limitHeap(cmp.Or(cfg.Store.Memory, stack.DefaultMemory), cfg.Store.Disk, cfg.Limits.maxConns())
	}
	return n, nil
}

func (n *Node) assemble(cfg Config, t *table) error {
	for _, step := range []func(Config) error{n.bindClients, n.openAccessLog, n.openSiblings} {
		if err := step(cfg); err != nil {
			return err
		}
	}
	if err := n.bindAdmin(cfg.Admin); err != nil {
		return err
	}
	n.install(t)
	n.open.AddFunc(func() {
		n.live.mu.Lock()
		defer n.live.mu.Unlock()
		n.retire(&table{})
	})
	if err := n.openCache(cfg); err != nil {
		return err
	}
	if cfg.Forward.Enabled {
		n.openForward(cfg.Forward)
	} else {
		n.openReverse()
	}
	if n.log != nil {
		n.handler = n.log.Handler(n.handler)
	}
	n.openPurges()
	watch(&n.service, "config", n.live.stats)
	n.admin.Describe("sites", func() any { return n.siteStats() })
	if n.stores.Array() != nil {
		n.admin.Describe("shares", func() any { return n.shares() })
	}
	return cmp.Or(n.admin.Register(siteCollector{&n.live}), n.openResponder(cfg))
}

func (n *Node) bindClients(cfg Config) (err error) {
	if cfg.Listen == "" && cfg.TLS.Listen == "" {
		return nil
	}
	n.clients = n.newPort("listen", cfg.Limits.server(), cfg.Limits.drain())
	watch(&n.service, "conns", n.clients.server.Stats)
	if cfg.Listen != "" {
		if n.addr, err = n.bind(n.clients, "listen", cfg.Listen, nil); err != nil {
			return err
		}
	}
	if cfg.TLS.Listen != "" {
		watch(&n.service, "tls", n.tlsStats)
		n.tlsAddr, err = n.bind(n.clients, "tls.listen", cfg.TLS.Listen, n.tlsConfig())
	}
	return err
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

// Admin returns what the admin port serves. Mount it in a server of your own, or add to it before Run.
func (n *Node) Admin() *admin.API { return n.admin }

// Stores returns the stores under the HTTP cache.
func (n *Node) Stores() *stack.Stack { return n.stores }

// Addr returns the address that Config.Listen was bound to, or "".
func (n *Node) Addr() string { return n.addr }

// TLSAddr returns the address that Config.TLS.Listen was bound to, or "".
func (n *Node) TLSAddr() string { return n.tlsAddr }

// AdminAddr returns the address that Config.Admin.Listen was bound to, or "".
func (n *Node) AdminAddr() string { return n.adminAddr }

// Ready returns why the node should get no traffic, or nil. Origins that are down do
// not count, since the node can still answer from its cache.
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
