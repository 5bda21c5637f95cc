package disk

import "strings"

// A dynamicGrouper keeps the items of each host in the order of their latest
// requests, so that those requested together are neighbours.
type dynamicGrouper struct {
	hosts map[string]*folder
}

func (g *dynamicGrouper) add(it *item) {
	host, _, _ := strings.Cut(it.path, "/")
	f := g.hosts[host]
	if f == nil {
		f = newFolder(host)
		g.hosts[f.name] = f
	}
	it.folder = f
	f.items.pushBack(it)
}

func (g *dynamicGrouper) remove(it *item) {
	f := it.folder
	if f.items.remove(it); f.items.len == 0 {
		delete(g.hosts, f.name)
	}
}

func (g *dynamicGrouper) near(seed *item, offer func(*item) bool) { nearInTime(seed, offer) }
