// Package quorum holds the rules by which a node may serve and a write may return:
// what a round with the witnesses has shown, who must hear of a write, and how long
// a writer must wait for those who did not. It does no I/O, has no lock and reads no clock.
package quorum

// MaxWitnesses is the most members that keep journals for the others.
const MaxWitnesses = 7

// A Rule says how many witnesses a node must reach. The values are those of cluster.Quorum.
type Rule uint8

// The rules.
const (
	Half Rule = iota
	Majority
	One
)

func (r Rule) String() string {
	if names := [...]string{"half", "majority", "one"}; int(r) < len(names) {
		return names[r]
	}
	return "unknown"
}

// Of returns how many of so many witnesses are needed.
func (r Rule) Of(witnesses int) int {
	switch r {
	case Majority:
		return witnesses/2 + 1
	case One:
		return 1
	default:
		return max(1, (witnesses+1)/2)
	}
}
