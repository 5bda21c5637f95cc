package main

import (
	"cmp"
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
)

// p2pFlags are the settings of -scheme p2p.
type p2pFlags struct {
	base             sim.P2P
	schemes, popular commaList
}

func registerP2P(flags *flag.FlagSet) func() ([]simVariant, error) {
	f := &p2pFlags{base: sim.P2P{ProxyBytes: 16 << 20}}
	flags.Var(&f.schemes, "p2p", "p2p: `schemes`: "+p2pNames()+" (default: all six)")
	flags.Var(&f.popular, "popular", "p2p: `counts` of objects in the popular directory or the search history (default: the library's)")
	flags.IntVar(&f.base.Clients, "p2p-nodes", 0, "p2p: `count` of nodes among which the trace's clients are dealt out (default: one each, up to 1000)")
	flags.IntVar(&f.base.Proxies, "p2p-proxies", 1, "p2p: `count` of proxies, in one array, for history and index")
	flags.Var((*byteSize)(&f.base.ProxyBytes), "p2p-proxy-size", "p2p: `size` of each proxy")
	flags.IntVar(&f.base.Neighbors, "neighbors", 0, "p2p: `count` of clients that each tells what it fetched, for history (default 4)")
	flags.Var((*byteSize)(&f.base.UploadRate), "upload-rate", "p2p: `size` that a client may upload in a second (default: no limit)")
	flags.DurationVar(&f.base.MaxAge, "max-age", 0, "p2p: how long copies may live among clients (default: for ever, as in the other schemes)")
	return f.variants
}

func p2pNames() string {
	var names []string
	for _, s := range p2p.Schemes() {
		names = append(names, string(s))
	}
	return strings.Join(names, ", ")
}

func (f *p2pFlags) variants() (variants []simVariant, err error) {
	if f.base.Proxies < 1 {
		return nil, usagef("-p2p-proxies is %d; want 1 or more", f.base.Proxies)
	}
	schemes, err := f.chosen()
	sizes, sizeErr := parseCounts("popular", f.popular, 0, 1<<26)
	for _, scheme := range schemes {
		for _, size := range sizes {
			s, label := f.base, "p2p "+string(scheme)
			if s.Scheme = scheme; !scheme.HasProxy() {
				s.Proxies, s.ProxyBytes = 0, 0
			}
			keepsHints := scheme == p2p.Popular || scheme == p2p.History
			if keepsHints && size > 0 {
				s.MaxPopular, label = size, fmt.Sprintf("%s %d", label, size)
			}
			if variants = append(variants, simVariant{label, s}); !keepsHints {
				break
			}
		}
	}
	return variants, cmp.Or(err, sizeErr)
}

func (f *p2pFlags) chosen() (schemes []p2p.Scheme, err error) {
	if len(f.schemes) == 0 {
		return p2p.Schemes(), nil
	}
	for _, name := range f.schemes {
		scheme := p2p.Scheme(strings.ToLower(name))
		if !slices.Contains(p2p.Schemes(), scheme) {
			return nil, usagef("-p2p has %q; want %s", name, p2pNames())
		}
		schemes = append(schemes, scheme)
	}
	return schemes, nil
}
