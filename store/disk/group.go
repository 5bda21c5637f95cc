package disk

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// URLGroupKey is the default GroupKey. For a URL it returns the host and the
// directory: "example.com/img" for "https://example.com/img/a.png?v=2". It
// ignores what follows a NUL, so the variants and chunks of package httpcache go
// with their URL. Other text is taken as a path, and all binary keys give "".
func URLGroupKey(key string) string {
	path, _, _ := strings.Cut(key, "\x00")
	path, _, _ = strings.Cut(path, "?")
	_, rest, isURL := strings.Cut(path, "://")
	if isURL {
		path = rest
	} else if !utf8.ValidString(key) || strings.ContainsFunc(path, unicode.IsControl) {
		return ""
	}
	if i := strings.LastIndexByte(path, '/'); i >= 0 {
		return path[:i]
	}
	if isURL {
		return path
	}
	return ""
}

// A folder holds the items in memory that have one path, or one host, in the
// order of their latest requests.
type folder struct {
	name  string
	items list

	// The tree of static grouping. Siblings form a ring, in order of arrival.
	parent, firstChild, prev, next *folder
}

// newFolder copies name, which would otherwise keep a whole key in memory.
func newFolder(name string) *folder {
	return &folder{name: strings.Clone(name), items: list{via: groupLinks}}
}

// nearInTime offers the other items of seed's folder, those requested closest to
// it first. It reports whether offer wants more.
func nearInTime(seed *item, offer func(*item) bool) bool {
	before, after := seed.links[groupLinks].prev, seed.links[groupLinks].next
	for before != nil || after != nil {
		var it *item
		if after == nil || before != nil && seed.tick-before.tick < after.tick-seed.tick {
			it, before = before, before.links[groupLinks].prev
		} else {
			it, after = after, after.links[groupLinks].next
		}
		if !offer(it) {
			return false
		}
	}
	return true
}

// A grouper gives each item in memory a folder, and knows which items belong together.
type grouper interface {
	add(*item)
	remove(*item)

	// near offers the other items of seed's host, closest first, until offer returns false.
	near(seed *item, offer func(*item) bool)
}

func newGrouper(g Grouping) grouper {
	if g == Static {
		return &staticGrouper{folders: map[string]*folder{}}
	}
	return &dynamicGrouper{hosts: map[string]*folder{}}
}

// gather returns seed and the nearest eligible items that fit in a cluster with it.
func (b *buffer) gather(seed *item, eligible func(*item) bool) []*item {
	group := []*item{seed}
	if !seed.groupable {
		return group
	}
	room := b.cfg.groupBytes() - seed.size
	patience := 64 // bounds the work under the lock
	b.grouper.near(seed, func(it *item) bool {
		if size := max(it.size, recordHeaderBytes); size <= room && eligible(it) {
			group, room = append(group, it), room-size
		} else {
			patience--
		}
		return patience > 0
	})
	return group
}

// relatives returns the cluster that an item would have if all in memory were regrouped.
func (b *buffer) relatives(it *item) []*item {
	return b.gather(it, func(*item) bool { return true })
}

// groupOnFlush returns a cluster of unwritten items.
func (b *buffer) groupOnFlush(seed *item) []*item {
	return b.gather(seed, func(it *item) bool { return it.home == nowhere && !it.queued })
}

// groupOnEviction returns the cluster to write as victim leaves memory, or nil
// if it lies well where it is.
func (b *buffer) groupOnEviction(victim *item) []*item {
	if victim.home != nowhere && victim.settled {
		return nil
	}
	group := b.gather(victim, func(it *item) bool { return !it.queued && (!it.settled || it.home == nowhere) })
	scattered := false
	for _, it := range group {
		it.settled = true
		scattered = scattered || it.home == nowhere || it.home != victim.home
	}
	if !scattered {
		return nil
	}
	return group
}
