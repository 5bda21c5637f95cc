package edge

import (
	"fmt"
	"runtime/debug"

	"github.com/coopcache/coopcache/edge/server"
	"github.com/coopcache/coopcache/httpcache"
)

// Stats counts what a [Node] has done. [Node.Stores] leads to the stores' own.
type Stats struct {
	HTTP  httpcache.Stats `json:"http"`
	Conns server.Stats    `json:"conns"`
	Sites []SiteStats     `json:"sites"`
}

// SiteStats counts one site's responses, across reloads while its name stays.
type SiteStats struct {
	Name  string   `json:"name"`
	Hosts []string `json:"hosts"`

	// Tiers tells where bodies came from: "memory", "disk", "backup", "peer",
	// "collapsed" for another request's fetch, "origin", "bypass", or "none" for the
	// node's own errors. A tier that has answered nothing is absent.
	Tiers map[string]TierStats `json:"tiers"`

	Origins []OriginStats `json:"origins"`
}

// TierStats counts responses, and the bytes of their bodies.
type TierStats struct {
	Requests int64 `json:"requests"`
	Bytes    int64 `json:"bytes"`
}

// OriginStats tells how one origin of a site is doing.
type OriginStats struct {
	URL       string `json:"url"`
	Up        bool   `json:"up"`
	Requests  int64  `json:"requests"`
	Errors    int64  `json:"errors"`  // no answer, or 502, 503 or 504
	Retries   int64  `json:"retries"` // errors after which another origin was asked
	LastError string `json:"last_error"`
}

// Stats returns the counts since Open.
func (n *Node) Stats() Stats {
	stats := Stats{HTTP: n.cache.Stats(), Sites: n.siteStats()}
	if n.clients != nil {
		stats.Conns = n.clients.server.Stats()
	}
	return stats
}

func (n *Node) siteStats() (list []SiteStats) {
	for _, s := range n.live.table.Load().sites {
		list = append(list, s.stats())
	}
	return list
}

func (s *site) stats() SiteStats {
	stats := SiteStats{Name: s.name, Hosts: append([]string{}, s.hosts...), Tiers: map[string]TierStats{}, Origins: []OriginStats{}}
	for i := range s.traffic.tiers {
		if t := &s.traffic.tiers[i]; t.requests.Load() > 0 {
			stats.Tiers[tierNames[i]] = TierStats{t.requests.Load(), t.bytes.Load()}
		}
	}
	for _, o := range s.origins() {
		requests, errors, retries := o.Counts()
		stats.Origins = append(stats.Origins, OriginStats{o.URL.String(), o.Up(), requests, errors, retries, o.LastError()})
	}
	return stats
}

// shareSamples gives each member's share to within about a point.
const shareSamples = 4096

// shares estimates the part of the keys that each member of the array owns.
func (n *Node) shares() map[string]float64 {
	shares := map[string]float64{}
	if placer := n.stores.Array().Placer(); placer != nil {
		for i := range shareSamples {
			shares[placer.Owner(fmt.Sprintf("http://host%d/directory%[1]d/file", i))] += 1.0 / shareSamples
		}
	}
	delete(shares, "")
	return shares
}

// Version returns the version of this module that the program was built with, as the go command recorded it.
func Version() string {
	const module = "github.com/coopcache/coopcache"
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Version != "" {
				return m.Version
			}
		}
	}
	return "(devel)"
}
