package gossip

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/wire"
)

// Gossip goes on being sent to a dead member's address, and another array's process may
// be given that address. Left to memberlist the two arrays would merge. So each run has a
// random token, and a group lets a run in only if it knows a token that the run shows:
//
//  1. A newcomer joins a seed. That is an introduction: each side takes all the other's tokens.
//  2. The newcomer now shows, beside its own token, the oldest that it has learnt.
//  3. Every member knows that one, lets the newcomer in, and learns its token.
//
// Only a seed is joined. At a dead member's address a group knocks instead.

const maxTokens = 4096

var errStranger = errors.New("it belongs to another array")

// Tokens are what a run shows. Those of the first release are zero.
type tokens struct{ own, oldest uint64 }

func (t tokens) append(b []byte) []byte {
	if t.own == 0 {
		return b
	}
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, t.own), t.oldest)
}

func readTokens(r *wire.Reader) tokens {
	if r.Len() < 16 {
		return tokens{}
	}
	return tokens{r.Uint64(), r.Uint64()}
}

// A kin is the tokens that a group knows. It is memberlist's AliveDelegate and
// MergeDelegate. Its zero value shows none, and lets everyone in.
type kin struct {
	changed  loop.Signal // raised when there are new tokens to show
	hasElder func() bool // a run of the first release is live, and introduces anyone

	mu       sync.Mutex
	shown    tokens
	known    []uint64 // sorted, so the oldest first
	relation string   // the gossip address of the member that brought an older token
}

func newKin(hasElder func() bool) *kin {
	const randomBits = 20
	own := uint64(time.Now().UnixMilli())<<randomBits | rand.Uint64N(1<<randomBits) | 1
	return &kin{changed: make(loop.Signal, 1), hasElder: hasElder, shown: tokens{own: own}, known: []uint64{own}}
}

func (k *kin) tokens() tokens {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.shown
}

// knows reports whether t is of this array, or of a release that cannot tell.
func (k *kin) knows(t tokens) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	_, own := slices.BinarySearch(k.known, t.own)
	_, oldest := slices.BinarySearch(k.known, t.oldest)
	return own || oldest || t.own == 0 || k.shown.own == 0
}

func (k *kin) learn(t tokens, from string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, token := range [...]uint64{t.own, t.oldest} {
		if at, found := slices.BinarySearch(k.known, token); !found && token != 0 {
			k.known = slices.Insert(k.known, at, token)[:min(len(k.known)+1, maxTokens)]
			if k.shown.oldest == 0 || token < k.shown.oldest {
				k.shown.oldest, k.relation = token, from
				k.changed.Raise()
			}
		}
	}
}

// takeRelation returns who to ask for the members that were refused before the last change.
func (k *kin) takeRelation() (addr string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	addr, k.relation = k.relation, ""
	return addr
}

func (k *kin) NotifyAlive(node *memberlist.Node) error {
	t := readMeta(node.Meta).tokens
	if !k.knows(t) && !k.hasElder() {
		return errStranger
	}
	k.learn(t, node.Address())
	return nil
}

func (k *kin) NotifyMerge(nodes []*memberlist.Node) error {
	for _, node := range nodes {
		k.learn(readMeta(node.Meta).tokens, "")
	}
	return nil
}
