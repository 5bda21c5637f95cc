// Package pathmatch finds all the patterns that match a path, at a cost that does not
// grow with their number. In a pattern, * matches any run of characters.
//
// A pattern's head, the text before its first *, leads to a node of a radix tree. Most
// patterns end there, so the node has their merged result ready. The others are in a
// second tree under that node, by their tail: the text after their last *. Only
// patterns that share both head and tail are tried one by one.
package pathmatch

import (
	"encoding/binary"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
)

// maxMixes bounds the results with tails that an index remembers, for each of its
// patterns. Past it they are merged at each call.
const maxMixes = 16

// An Index is safe for concurrent use.
type Index[R any] struct {
	nodes   []node // the root of the heads is first, and siblings are together
	firsts  string // the first byte that leads to each node
	labels  string
	results []*R
	entries []entry

	sure     [][]int // the patterns of each result
	patterns []string
	merge    func(matched []int) *R

	mixes atomic.Pointer[map[string]*R] // by a head's result and the tails that matched; never changed
	fresh struct {
		sync.Mutex
		mixes map[string]*R // those, and any that have come since
		uses  int           // since they were last published
	}
}

type node struct {
	label, length   uint32 // in labels
	children, count uint32 // in nodes

	// Of a head: its place in results, and the root of its tails or 0.
	// Of a tail: where its entries start, and their number.
	value, more uint32
}

// An entry is a pattern whose head and tail a path has.
type entry struct {
	id     uint32
	exact  bool // it has no *, so nothing may follow its head
	middle bool // it has several, and more to check between them
}

// New returns an index. Merge makes one result of the patterns, given by their
// positions in rising order, that match a path.
func New[R any](patterns []string, merge func(matched []int) *R) *Index[R] {
	var root branch
	for id, pattern := range patterns {
		root.add(id, pattern)
	}
	p := packer[R]{Index: &Index[R]{patterns: patterns, merge: merge, results: []*R{merge(nil)}, sure: [][]int{nil}}}
	p.pack(&root, p.reserve(1), 0, false)
	text := string(p.firsts) + string(p.labels)
	p.Index.firsts, p.Index.labels = text[:len(p.firsts)], text[len(p.firsts):]
	return p.Index
}

// child returns the child of n that a byte leads to and its label, or nil.
func (x *Index[R]) child(n *node, first byte) (*node, string) {
	i := strings.IndexByte(x.firsts[n.children:n.children+n.count], first)
	if i < 0 {
		return nil, ""
	}
	n = &x.nodes[int(n.children)+i]
	return n, x.labels[n.label : n.label+n.length]
}

// Find returns the merged result of the patterns that match path.
func (x *Index[R]) Find(path string) *R {
	var room [32]byte
	n, matched := &x.nodes[0], room[:0]
	for rest := path; ; {
		if n.more != 0 {
			matched = x.appendTails(matched, &x.nodes[n.more], path, rest)
		}
		if rest == "" {
			break
		}
		next, label := x.child(n, rest[0])
		if next == nil || !strings.HasPrefix(rest, label) {
			break
		}
		n, rest = next, rest[len(label):]
	}
	if len(matched) == 0 {
		return x.results[n.value]
	}
	return x.mix(binary.LittleEndian.AppendUint32(matched, n.value))
}

// appendTails appends the patterns under one head that match. Rest is the path after that head.
func (x *Index[R]) appendTails(matched []byte, n *node, path, rest string) []byte {
	for {
		for _, e := range x.entries[n.value : n.value+n.more] {
			if (!e.exact || rest == "") && (!e.middle || Match(x.patterns[e.id], path)) {
				matched = binary.LittleEndian.AppendUint32(matched, e.id)
			}
		}
		if rest == "" {
			return matched
		}
		next, label := x.child(n, rest[len(rest)-1])
		if next == nil || !strings.HasSuffix(rest, label) {
			return matched
		}
		n, rest = next, rest[:len(rest)-len(label)]
	}
}

// mix returns the result for a key: the patterns that matched by their tails, and last a head's result.
func (x *Index[R]) mix(key []byte) *R {
	if known := x.mixes.Load(); known != nil {
		if result, ok := (*known)[string(key)]; ok {
			return result
		}
	}
	f := &x.fresh
	f.Lock()
	defer f.Unlock()
	result, ok := f.mixes[string(key)]
	if !ok {
		var ids []int
		for i := 0; i < len(key); i += 4 {
			ids = append(ids, int(binary.LittleEndian.Uint32(key[i:])))
		}
		last := len(ids) - 1
		result = x.merge(sorted(x.sure[ids[last]], ids[:last]))
		if f.mixes == nil {
			f.mixes = map[string]*R{}
		}
		if len(f.mixes) < maxMixes*len(x.patterns) {
			f.mixes[string(key)] = result
		}
	}
	// A copy for readers without the lock is made once the lock has cost as much as the copy will.
	if f.uses++; f.uses >= len(f.mixes) {
		x.mixes.Store(new(maps.Clone(f.mixes)))
		f.uses = 0
	}
	return result
}

// Match reports whether text matches one pattern.
func Match(pattern, text string) bool {
	head, pattern, wild := strings.Cut(pattern, "*")
	text, ok := strings.CutPrefix(text, head)
	if !wild {
		return ok && text == ""
	}
	for ok {
		var part string
		if part, pattern, wild = strings.Cut(pattern, "*"); !wild {
			return strings.HasSuffix(text, part)
		}
		_, text, ok = strings.Cut(text, part)
	}
	return false
}
