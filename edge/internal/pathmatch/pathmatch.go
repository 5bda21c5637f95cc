// Package pathmatch finds all the patterns that match a path, at a cost that does not
// grow with their number. In a pattern, * matches any run of characters.
//
// The text before a pattern's first * leads to a node of a radix tree. Most patterns
// end there, so the node holds their merged result ready. The others are found by the
// text after their last *. Only patterns that share both ends are tried one by one.
package pathmatch

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
)

// maxMixes bounds the results that a node remembers. Others are merged at each call.
const maxMixes = 1024

// An Index is safe for concurrent use.
type Index[R any] struct {
	root     node[R]
	patterns []string
	merge    func(matched []int) *R
}

type node[R any] struct {
	label    string // the text between the parent and this node
	firsts   string // the first byte of each child's label
	children []*node[R]

	sure   []int // the patterns that match every path that comes this far
	result *R    // of those alone

	tails *tails                        // the patterns that may match, here and above; nil if none
	mixes atomic.Pointer[map[string]*R] // results, by the tails that matched
}

// tails are patterns that have one head, by the text after their last *.
type tails struct {
	lengths []int
	byText  map[string][]int
	above   *tails
}

// New returns an index. Merge makes one result of the patterns, given by their
// positions in rising order, that match a path.
func New[R any](patterns []string, merge func(matched []int) *R) *Index[R] {
	x := &Index[R]{patterns: patterns, merge: merge}
	for i, pattern := range patterns {
		head, rest, wild := strings.Cut(pattern, "*")
		n := x.root.insert(head)
		if wild && strings.Trim(rest, "*") == "" {
			n.sure = append(n.sure, i)
		} else {
			n.addTail(rest[strings.LastIndexByte(rest, '*')+1:], i)
		}
	}
	x.inherit(&x.root, &node[R]{result: merge(nil)})
	return x
}

func (n *node[R]) insert(text string) *node[R] {
	if text == "" {
		return n
	}
	i := strings.IndexByte(n.firsts, text[0])
	if i < 0 {
		leaf := &node[R]{label: text}
		n.firsts, n.children = n.firsts+text[:1], append(n.children, leaf)
		return leaf
	}
	child, shared := n.children[i], 1
	for shared < min(len(text), len(child.label)) && text[shared] == child.label[shared] {
		shared++
	}
	if shared < len(child.label) {
		n.children[i] = &node[R]{label: text[:shared], firsts: child.label[shared : shared+1], children: []*node[R]{child}}
		child.label = child.label[shared:]
	}
	return n.children[i].insert(text[shared:])
}

func (n *node[R]) addTail(text string, pattern int) {
	if n.tails == nil {
		n.tails = &tails{byText: map[string][]int{}}
	}
	if !slices.Contains(n.tails.lengths, len(text)) {
		n.tails.lengths = append(n.tails.lengths, len(text))
	}
	n.tails.byText[text] = append(n.tails.byText[text], pattern)
}

func (x *Index[R]) inherit(n, parent *node[R]) {
	if len(n.sure) == 0 {
		n.sure, n.result = parent.sure, parent.result
	} else {
		n.sure = sorted(parent.sure, n.sure)
		n.result = x.merge(n.sure)
	}
	if n.tails == nil {
		n.tails = parent.tails
	} else {
		n.tails.above = parent.tails
	}
	for _, child := range n.children {
		x.inherit(child, n)
	}
}

func sorted(a, b []int) []int {
	all := append(slices.Clone(a), b...)
	slices.Sort(all)
	return all
}

// Find returns the merged result of the patterns that match path.
func (x *Index[R]) Find(path string) *R {
	n := &x.root
	for rest := path; rest != ""; {
		i := strings.IndexByte(n.firsts, rest[0])
		if i < 0 || !strings.HasPrefix(rest, n.children[i].label) {
			break
		}
		n = n.children[i]
		rest = rest[len(n.label):]
	}
	if n.tails == nil {
		return n.result
	}
	var room [32]byte
	matched := room[:0]
	for t := n.tails; t != nil; t = t.above {
		for _, length := range t.lengths {
			if length > len(path) {
				continue
			}
			for _, i := range t.byText[path[len(path)-length:]] {
				if Match(x.patterns[i], path) {
					matched = binary.LittleEndian.AppendUint32(matched, uint32(i))
				}
			}
		}
	}
	if len(matched) == 0 {
		return n.result
	}
	return x.mix(n, matched)
}

func (x *Index[R]) mix(n *node[R], matched []byte) *R {
	var mixes map[string]*R
	if known := n.mixes.Load(); known != nil {
		mixes = *known
	}
	if result, ok := mixes[string(matched)]; ok {
		return result
	}
	var more []int
	for i := 0; i < len(matched); i += 4 {
		more = append(more, int(binary.LittleEndian.Uint32(matched[i:])))
	}
	result := x.merge(sorted(n.sure, more))
	if len(mixes) < maxMixes {
		grown := map[string]*R{string(matched): result}
		maps.Copy(grown, mixes)
		n.mixes.Store(&grown) // what a race loses is merged again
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
