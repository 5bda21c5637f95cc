package main

import (
	"flag"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/httpcache"
)

// meshFlags join a proxy to caches that speak ICP.
type meshFlags struct {
	listen   string
	peers    []netip.Prefix
	siblings []icp.Sibling
	timeout  time.Duration
}

func (m *meshFlags) register(flags *flag.FlagSet) {
	flags.StringVar(&m.listen, "icp-listen", "", "UDP `address` at which to answer ICP queries")
	flags.Func("icp-allow-from", "`networks` whose ICP queries are answered (default loopback)", addNetworks(&m.peers))
	flags.Func("sibling", "caches to ask by ICP before the origin, each as `host:http-port:icp-port`, between commas", m.addSiblings)
	flags.DurationVar(&m.timeout, "icp-timeout", 250*time.Millisecond, "longest `time` to wait for siblings' replies")
}

func (m *meshFlags) addSiblings(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		item = strings.TrimSpace(item)
		last := strings.LastIndexByte(item, ':')
		sibling := icp.Sibling{HTTP: item[:max(last, 0)]}
		host, _, _ := net.SplitHostPort(sibling.HTTP)
		sibling.ICP = net.JoinHostPort(host, item[last+1:])
		if checkAddrs("sibling", []string{sibling.HTTP, sibling.ICP}) != nil {
			return fmt.Errorf("%q is not a sibling; want host:http-port:icp-port, such as 10.0.0.5:3128:3130", item)
		}
		m.siblings = append(m.siblings, sibling)
	}
	return nil
}

func (m *meshFlags) check(flags *flag.FlagSet) error {
	switch {
	case m.listen == "" && len(m.peers) > 0:
		return usagef("-icp-allow-from needs -icp-listen")
	case len(m.siblings) == 0:
		return needs(flags, "-sibling", "icp-timeout")
	case m.timeout <= 0:
		return usagef("-icp-timeout is %v; want a time above 0", m.timeout)
	}
	return nil
}

func (p *proxy) openSiblings(m *meshFlags) (err error) {
	if len(m.siblings) == 0 {
		return nil
	}
	if p.siblings, err = icp.NewClient(icp.ClientConfig{Siblings: m.siblings, Timeout: m.timeout, Logger: p.logger}); err != nil {
		return fmt.Errorf("-sibling: %w", err)
	}
	p.open.add(p.siblings)
	watch(p.readout, "siblings", p.siblings.Stats)
	return nil
}

func (p *proxy) openResponder(m *meshFlags) error {
	if m.listen == "" {
		return nil
	}
	// A cache of its own on the same store keeps queries out of the clients' counts.
	lookups, err := httpcache.New(httpcache.Config{Cache: p.top, Logger: p.logger})
	if err != nil {
		return err
	}
	p.open.add(lookups)
	peers := m.peers
	if len(peers) == 0 {
		peers = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	}
	responder, err := icp.NewResponder(icp.ResponderConfig{Addr: m.listen, Peers: peers, Has: icp.Holds(lookups)})
	if err != nil {
		return fmt.Errorf("-icp-listen: %w", err)
	}
	p.open.add(responder)
	watch(p.readout, "icp", responder.Stats)
	p.announce("icp-listen", responder.Addr())
	return nil
}
