package pathmatch

import (
	"slices"
	"strings"
)

// A branch is a node of a radix tree while an index is being built.
type branch struct {
	label    string // the text between the parent and this node
	children []*branch

	sure    []int   // in the tree of heads: the patterns that match every path that comes this far
	tails   *branch // in the tree of heads: the others with this head, by their reversed tails
	entries []entry // in a tree of tails: the patterns that end here
}

func (b *branch) insert(text string) *branch {
	if text == "" {
		return b
	}
	i := slices.IndexFunc(b.children, func(c *branch) bool { return c.label[0] == text[0] })
	if i < 0 {
		b.children = append(b.children, &branch{label: text})
		return b.children[len(b.children)-1]
	}
	child, shared := b.children[i], 1
	for shared < min(len(text), len(child.label)) && text[shared] == child.label[shared] {
		shared++
	}
	if shared < len(child.label) {
		b.children[i] = &branch{label: text[:shared], children: []*branch{child}}
		child.label = child.label[shared:]
	}
	return b.children[i].insert(text[shared:])
}

func reversed(text string) string {
	b := []byte(text)
	slices.Reverse(b)
	return string(b)
}

func (b *branch) add(id int, pattern string) {
	head, rest, wild := strings.Cut(pattern, "*")
	b = b.insert(head)
	if wild && strings.Trim(rest, "*") == "" {
		b.sure = append(b.sure, id)
		return
	}
	if b.tails == nil {
		b.tails = &branch{}
	}
	star := strings.LastIndexByte(rest, '*')
	end := b.tails.insert(reversed(rest[star+1:]))
	end.entries = append(end.entries, entry{id: uint32(id), exact: !wild, middle: star >= 0})
}

// A packer lays the trees out in an index's few arrays. With many indexes in use, a
// lookup's time goes to fetching memory, and pointers would scatter it.
type packer[R any] struct {
	*Index[R]
	firsts, labels []byte
}

// reserve returns the first of n new nodes.
func (p *packer[R]) reserve(n int) uint32 {
	p.nodes, p.firsts = append(p.nodes, make([]node, n)...), append(p.firsts, make([]byte, n)...)
	return uint32(len(p.nodes) - n)
}

// pack fills in the node at a place. inherited is its parent's value, in the tree of heads.
func (p *packer[R]) pack(b *branch, at, inherited uint32, inTails bool) {
	label := b.label
	if label != "" {
		p.firsts[at] = label[0]
	}
	n := node{label: uint32(len(p.labels)), length: uint32(len(label)), count: uint32(len(b.children)), value: inherited}
	switch {
	case inTails:
		label = reversed(label) // to compare with the end of a path
		n.value, n.more = uint32(len(p.entries)), uint32(len(b.entries))
		p.entries = append(p.entries, b.entries...)
	case len(b.sure) > 0:
		sure := sorted(p.sure[inherited], b.sure)
		n.value = uint32(len(p.results))
		p.sure, p.results = append(p.sure, sure), append(p.results, p.merge(sure))
	}
	p.labels = append(p.labels, label...)
	if b.tails != nil {
		n.more = p.reserve(1)
		p.pack(b.tails, n.more, 0, true)
	}
	n.children = p.reserve(len(b.children))
	p.nodes[at] = n
	for i, child := range b.children {
		p.pack(child, n.children+uint32(i), n.value, inTails)
	}
}

func sorted(a, b []int) []int {
	all := append(slices.Clone(a), b...)
	slices.Sort(all)
	return all
}
