package disk

import (
	"cmp"
	"strings"
)

// maxDepth bounds the folders that one key can cost. Deeper paths are cut short.
const maxDepth = 8

// A staticGrouper keeps the items in the tree of their directories.
type staticGrouper struct {
	folders map[string]*folder // by path
}

func (g *staticGrouper) add(it *item) {
	path := it.path
	for i, depth := 0, 0; i < len(path); i++ {
		if path[i] == '/' {
			if depth++; depth == maxDepth {
				path = path[:i]
			}
		}
	}
	it.folder = g.folder(path)
	it.folder.items.pushBack(it)
}

func (g *staticGrouper) folder(path string) *folder {
	if f := g.folders[path]; f != nil {
		return f
	}
	f := newFolder(path)
	f.prev, f.next = f, f
	g.folders[f.name] = f
	if i := strings.LastIndexByte(path, '/'); i >= 0 {
		f.parent = g.folder(path[:i])
		if first := f.parent.firstChild; first == nil {
			f.parent.firstChild = f
		} else {
			f.prev, f.next = first.prev, first
			f.prev.next, f.next.prev = f, f
		}
	}
	return f
}

func (g *staticGrouper) remove(it *item) {
	it.folder.items.remove(it)
	for f := it.folder; f != nil && f.items.len == 0 && f.firstChild == nil; f = f.parent {
		delete(g.folders, f.name)
		f.prev.next, f.next.prev = f.next, f.prev
		if p := f.parent; p != nil && p.firstChild == f {
			if p.firstChild = f.next; f.next == f {
				p.firstChild = nil
			}
		}
	}
}

// near offers seed's directory and what is below it, then the parent and the
// siblings, and so on up to the host.
func (g *staticGrouper) near(seed *item, offer func(*item) bool) {
	f := seed.folder
	more := nearInTime(seed, offer) && f.offerChildren(nil, offer)
	for ; more && f.parent != nil; f = f.parent {
		more = f.parent.offerItems(offer) && f.parent.offerChildren(f, offer)
	}
}

// offerItems offers f's own items, newest first, and reports whether offer wants more.
func (f *folder) offerItems(offer func(*item) bool) bool {
	it := f.items.back
	for it != nil && offer(it) {
		it = it.links[groupLinks].prev
	}
	return it == nil
}

// offerChildren is offerItems for all that is below f, but for its child skip.
func (f *folder) offerChildren(skip *folder, offer func(*item) bool) bool {
	first := cmp.Or(skip, f.firstChild)
	for child := first; child != nil; {
		if child != skip && (!child.offerItems(offer) || !child.offerChildren(nil, offer)) {
			return false
		}
		if child = child.next; child == first {
			break
		}
	}
	return true
}
