package dht

import (
	"errors"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/transport"
)

// On a loaded machine only a refused connection is sure to mean death.
const patientTimeout = 30 * time.Second

func listenTCP(t *testing.T, cfg transport.Config) *transport.TCP {
	cfg.Logger = quiet
	tr, err := transport.Listen(cfg)
	must(t, err)
	t.Cleanup(func() { tr.Close() })
	return tr
}

func startOn(t *testing.T, tr transport.Transport, seeds ...string) *Node {
	n, err := New(Config{Transport: tr, SeedAddrs: seeds, LeafSize: 8, Timeout: patientTimeout, Interval: 50 * time.Millisecond, Logger: quiet})
	must(t, err)
	t.Cleanup(func() { n.Close() })
	return n
}

func TestRingOverTCP(t *testing.T) {
	r := newRing(t, 1, 0) // for its checks; its network is unused
	settled := func() {
		testenv.Eventually(t, "the leaf sets are right", func() bool { return wrongLeaves(r.nodes) == nil })
	}
	var transports []transport.Transport
	for range 14 {
		transports = append(transports, listenTCP(t, transport.Config{}))
	}
	for _, tr := range transports {
		r.nodes = append(r.nodes, startOn(t, tr, transports[0].Addr(), transports[1].Addr()))
	}
	// A node that asks before its seeds have begun to join is told so, and its steps try again.
	if err := joinAtOnce(t, r.nodes); !errors.Is(err, ErrUnavailable) {
		must(t, err)
	}
	testenv.Eventually(t, "every node has joined", func() bool {
		return !slices.ContainsFunc(r.nodes, func(n *Node) bool { return !n.Joined() })
	})
	settled()

	client, err := NewClient(ClientConfig{
		Transport: listenTCP(t, transport.Config{DialOnly: true}),
		Entries:   []string{transports[0].Addr(), transports[1].Addr()},
		Timeout:   patientTimeout, Logger: quiet,
	})
	must(t, err)
	defer client.Close()
	r.checkClient(client, 100)

	for range 2 { // both seeds, which are both entries
		n := r.nodes[0]
		must(t, n.transport.Close())
		r.drop(n)
	}
	r.checkClient(client, 100)
	r.checkLookups(100)
	settled()

	leaver := r.pick()
	must(t, leaver.Leave(r.ctx))
	r.drop(leaver)
	r.checkClient(client, 100)
	settled()

	must(t, leaver.Close())
	founder := startOn(t, leaver.transport)
	must(t, founder.Join(r.ctx))
	r.nodes = append(r.nodes, founder)
	settled()
	r.checkClient(client, 100)
}

func TestSeedThatIsTheNodeUnderAnotherNameFoundsARing(t *testing.T) {
	tr := listenTCP(t, transport.Config{})
	_, port, err := net.SplitHostPort(tr.Addr())
	must(t, err)
	n := startOn(t, tr, "localhost:"+port)
	must(t, n.Join(t.Context()))
	if route, err := n.Lookup(t.Context(), Hash("key"), 1); err != nil || route.Home != n.Self() || route.Hops != 0 {
		t.Errorf("Lookup = %v, %v; want the node itself", route, err)
	}
}
