package p2p_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// A member is one client, which closes its whole group.
type member struct {
	*p2p.Client
	network *transport.Network
	all     []*p2p.Client
}

func (m *member) Close() error {
	for _, c := range m.all {
		c.Close()
	}
	return m.network.Close()
}

func newMember(scheme p2p.Scheme, clients int, clock coopcache.Clock) (_ coopcache.Cache, err error) {
	m := &member{}
	if m.network, err = transport.NewNetwork(transport.NetworkConfig{}); err != nil {
		return nil, err
	}
	cfg := p2p.Config{Scheme: scheme, SeedAddrs: []string{"0"}, Clock: clock}
	if scheme.HasProxy() {
		cfg.Proxy = "proxy"
		t, listenErr := m.network.Listen(cfg.Proxy)
		memory, storeErr := store.NewMemory(store.Config{Clock: clock})
		_, err = p2p.NewProxy(p2p.ProxyConfig{Transport: t, Scheme: scheme, Cache: memory, Clock: clock})
		if err := errors.Join(listenErr, storeErr, err); err != nil {
			return nil, err
		}
	}
	for i := range clients {
		if cfg.Transport, err = m.network.Listen(strconv.Itoa(i)); err != nil {
			return nil, err
		}
		if m.Client, err = p2p.New(cfg); err != nil {
			return nil, err
		}
		m.all = append(m.all, m.Client)
		if err := m.Join(context.Background()); err != nil {
			return nil, err
		}
	}
	return m, nil
}

func TestClientKeepsTheCacheContract(t *testing.T) {
	for _, scheme := range p2p.Schemes() {
		for _, clients := range []int{1, 4} {
			t.Run(string(scheme)+"/"+strconv.Itoa(clients), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					err := cachetest.TestCache(func(clock coopcache.Clock) (coopcache.Cache, error) { return newMember(scheme, clients, clock) })
					if err != nil {
						t.Error(err)
					}
				})
			})
		}
	}
}
