package p2p

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
)

func TestBothSidesReportADifferenceInScheme(t *testing.T) {
	for _, pair := range [][2]Scheme{{Popular, Popular}, {Popular, HomeStore}, {Directory, Hybrid}, {History, Popular}, {History, Index}} {
		forSchemes(t, setup{clients: 1}, func(g *group) {
			var firstLog, secondLog strings.Builder
			first, cfg := g.clients[0].schemes, g.cfg
			if cfg.Scheme = pair[1]; cfg.Scheme.HasProxy() {
				first = g.proxy.schemes
			} else {
				cfg.Proxy = ""
			}
			second := g.add(cfg)
			first.logger, second.schemes.logger = slog.New(slog.NewTextHandler(&firstLog, nil)), slog.New(slog.NewTextHandler(&secondLog, nil))
			first.nextLog, second.schemes.nextLog = nil, nil // the Join may have logged already
			for i := range 20 {
				g.fetch(second, strconv.Itoa(i))
			}
			counted := g.clients[0].Stats().SchemeMismatches
			if g.proxy != nil {
				counted += g.proxy.Stats().SchemeMismatches
			}
			differ := pair[0] != pair[1]
			if n := second.Stats().SchemeMismatches; (n > 1) != differ || (counted > 1) != differ {
				g.Errorf("%v: they count %d and %d mismatches", pair, counted, n)
			}
			for i, log := range []string{firstLog.String(), secondLog.String()} {
				if named := "peer_scheme=" + string(pair[1-i]); (strings.Count(log, named) == 1) != differ {
					g.Errorf("%v: the log is %q; want one line with %s if they differ", pair, log, named)
				}
			}
		}, pair[0])
	}
}
