package edge

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/httpcache"
)

// ICP joins a node to caches that speak ICP, such as Squid.
type ICP struct {
	// Listen is the UDP address at which to answer queries. The default is none.
	Listen string `key:"listen"`

	// AllowFrom holds those whose queries are answered. The default is loopback.
	AllowFrom []netip.Prefix `key:"allow_from"`

	// Siblings are asked before the origin. Each is host:http-port:icp-port.
	Siblings []string `key:"siblings"`

	// Timeout bounds the wait for their replies. The default is 250 ms.
	Timeout time.Duration `key:"timeout"`
}

func (c ICP) siblings() (list []icp.Sibling, err error) {
	for _, item := range c.Siblings {
		last := strings.LastIndexByte(item, ':')
		sibling := icp.Sibling{HTTP: item[:max(last, 0)]}
		host, _, _ := net.SplitHostPort(sibling.HTTP)
		sibling.ICP = net.JoinHostPort(host, item[last+1:])
		if setting.CheckAddrs("", []string{sibling.HTTP, sibling.ICP}) != nil {
			return nil, setting.Errorf("`icp.siblings`: %q is not a sibling; want host:http-port:icp-port, such as 10.0.0.5:3128:3130", item)
		}
		list = append(list, sibling)
	}
	return list, nil
}

func (c ICP) check() error {
	switch {
	case c.Listen == "" && len(c.AllowFrom) > 0:
		return setting.Errorf("`icp.allow_from` needs `icp.listen`")
	case len(c.Siblings) == 0 && c.Timeout != 0:
		return setting.Errorf("`icp.timeout` needs `icp.siblings`")
	case c.Timeout < 0:
		return setting.Errorf("`icp.timeout` is %v; want a time above 0", c.Timeout)
	}
	_, err := c.siblings()
	return cmp.Or(err, setting.CheckListen("icp.listen", c.Listen))
}

func (n *Node) openSiblings(cfg Config) error {
	siblings, err := cfg.ICP.siblings()
	if len(siblings) == 0 {
		return err
	}
	if n.siblings, err = icp.NewClient(icp.ClientConfig{Siblings: siblings, Timeout: cfg.ICP.Timeout, Logger: n.logger}); err != nil {
		return fmt.Errorf("`icp.siblings`: %w", err)
	}
	n.open.Add(n.siblings)
	watch(&n.service, "siblings", n.siblings.Stats)
	return nil
}

// bySiblings puts any siblings before origins.
func (n *Node) bySiblings(origins http.RoundTripper) http.RoundTripper {
	if n.siblings == nil {
		return origins
	}
	return n.siblings.Transport(origins)
}

func (n *Node) openResponder(cfg Config) error {
	if cfg.ICP.Listen == "" {
		return nil
	}
	// A cache of its own on the same store keeps queries out of the clients' counts.
	lookups, err := httpcache.New(httpcache.Config{Cache: n.stores.Cache(), Key: cfg.Hooks.Key, Logger: n.logger})
	if err != nil {
		return err
	}
	n.open.Add(lookups)
	peers := cfg.ICP.AllowFrom
	if len(peers) == 0 {
		peers = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	}
	responder, err := icp.NewResponder(icp.ResponderConfig{Addr: cfg.ICP.Listen, Peers: peers, Has: icp.Holds(lookups)})
	if err != nil {
		return fmt.Errorf("`icp.listen`: %w", err)
	}
	n.open.Add(responder)
	watch(&n.service, "icp", responder.Stats)
	n.announce("icp-listen", responder.Addr())
	return nil
}
