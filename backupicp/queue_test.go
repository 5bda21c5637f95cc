package backupicp

import (
	"testing"

	"github.com/coopcache/coopcache"
)

func TestReadersOfTheQueueCannotAppendOverEachOther(t *testing.T) {
	c := newCluster(t, 1, TierConfig{})
	if err := c.tier.Put(bg, "k", coopcache.Object{Value: append(make([]byte, 0, 8), 'v')}); err != nil {
		t.Fatal(err)
	}
	first := append(must(c.tier.Get(bg, "k")).Value, '1')
	second := append(must(c.tier.Get(bg, "k")).Value, '2')
	if string(first) != "v1" || string(second) != "v2" {
		t.Errorf("the readers have %q and %q", first, second)
	}
}
