package purge

import (
	"bytes"
	"slices"
	"strings"
)

// A node is part of a radix tree of the rules' texts. It never changes: an insert
// copies the nodes on its path, so that hits read the tree without a lock.
type node struct {
	label         string
	firsts        []byte // of the children's labels
	children      []*node
	prefix, exact marks
}

// marks are the positions of the last hard and the last soft rule with one text.
type marks struct {
	hard, soft uint64
	softTime   int64 // in Unix nanoseconds
}

func (m *marks) add(other *marks) {
	m.hard = max(m.hard, other.hard)
	if other.soft > m.soft {
		m.soft, m.softTime = other.soft, other.softTime
	}
}

// with returns a tree that also has a rule at text. A nil node is an empty tree.
func (n *node) with(text string, exact bool, m marks) *node {
	out := &node{label: text}
	if n != nil {
		*out = *n
	}
	shared := 0
	for shared < min(len(text), len(out.label)) && text[shared] == out.label[shared] {
		shared++
	}
	if shared < len(out.label) {
		below := out
		out = &node{label: text[:shared], firsts: []byte{below.label[shared]}, children: []*node{below}}
		below.label = below.label[shared:]
	}
	switch rest := text[shared:]; {
	case rest != "":
		i := bytes.IndexByte(out.firsts, rest[0])
		if out.children = slices.Clone(out.children); i < 0 {
			i = len(out.firsts)
			out.firsts, out.children = append(slices.Clip(out.firsts), rest[0]), append(out.children, nil)
		}
		out.children[i] = out.children[i].with(rest, exact, m)
	case exact:
		out.exact.add(&m)
	default:
		out.prefix.add(&m)
	}
	return out
}

// match adds to found the rules that cover text.
func (n *node) match(text string, found *marks) {
	for n != nil && strings.HasPrefix(text, n.label) {
		found.add(&n.prefix)
		if text = text[len(n.label):]; text == "" {
			found.add(&n.exact)
			return
		}
		i := bytes.IndexByte(n.firsts, text[0])
		if i < 0 {
			return
		}
		n = n.children[i]
	}
}
