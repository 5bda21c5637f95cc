package disk

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
)

func TestURLGroupKey(t *testing.T) {
	for key, want := range map[string]string{
		"https://example.com/img/a.png":              "example.com/img",
		"https://example.com/img/":                   "example.com/img",
		"https://example.com:8443/a?next=/b/c":       "example.com:8443",
		"https://example.com":                        "example.com",
		"https://example.com/v/a.mp4\x00\xff/chunk1": "example.com/v",
		"users/42/avatar":                            "users/42",
		"user:42":                                    "",
		"ab/\xff\xfe0123456789a":                     "",
	} {
		if got := URLGroupKey(key); got != want {
			t.Errorf("URLGroupKey(%q) = %q, want %q", key, got, want)
		}
	}
}

func clusterOf(t *testing.T, s *Store, key string) []string {
	t.Helper()
	keys, objects, err := s.GetCluster(ctx, key)
	must(t, err)
	for i, obj := range objects {
		if string(obj.Value) != string(valueOf(keys[i], len(obj.Value))) {
			t.Errorf("%q comes with the value %.40q", keys[i], obj.Value)
		}
	}
	if keys[0] != key {
		t.Errorf("the cluster of %q starts with %q", key, keys[0])
	}
	return slices.Sorted(slices.Values(keys))
}

func wantCluster(t *testing.T, s *Store, want ...string) {
	t.Helper()
	if got := clusterOf(t, s, want[0]); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("cluster is %q, want %q", got, want)
	}
}

func TestOneReadMakesTheClusterMemoryHits(t *testing.T) {
	var reads []int64
	s := openOn(t, newFaultDir(), Config{Manual: true, OnRead: func(n int64) { reads = append(reads, n) }})
	putPages(t, s, 0, 10, 4000)
	s = reopened(t, s)
	for i, want := range append([]coopcache.Tier{coopcache.TierDisk}, slices.Repeat([]coopcache.Tier{coopcache.TierMemory}, 9)...) {
		if got := tierOf(t, s, pageKey(i), 4000); got != want {
			t.Errorf("object %d came from %q, want %q", i, got, want)
		}
	}
	size := int64(clusterHeaderBytes + 10*(recordHeaderBytes+len(pageKey(0))+4000))
	if st := s.Stats(); !slices.Equal(reads, []int64{size}) || st.ReadBytes != size || st.PrefetchHits != 9 {
		t.Errorf("reads of %d bytes, want one of %d; %+v", reads, size, st)
	}
}

func TestStaticGroupingTakesDirectoryThenParentThenSiblings(t *testing.T) {
	byDistance := []string{"h/a/b/1", "h/a/b/2", "h/a/index", "h/a/c/1", "h/z/1"}
	for n := 2; n <= 6; n++ {
		s := openOn(t, newFaultDir(), Config{Grouping: Static, Manual: true})
		size := 64<<10/n - 100
		for _, key := range []string{"h/a/b/1", "other/a/b/1", "h/z/1", "h/a/c/1", "h/a/index", "h/a/b/2"} {
			put(t, s, key, size)
		}
		wantCluster(t, reopened(t, s), byDistance[:min(n, 5)]...)
	}
}

func TestDynamicGroupingFollowsTheRequests(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{Grouping: Dynamic, MaxMemoryBytes: 1 << 20, Manual: true})
	putPages(t, s, 0, 100, 16000)
	s = reopened(t, s)
	wantCluster(t, s, pageKey(0), pageKey(1), pageKey(2), pageKey(3))

	s = reopened(t, s)
	together := []string{pageKey(0), pageKey(25), pageKey(50), pageKey(75)}
	for _, key := range together {
		tierOf(t, s, key, 16000)
	}
	putPages(t, s, 100, 200, 16000) // another host pushes them out
	s = reopened(t, s)
	wantCluster(t, s, together...)
	wantCluster(t, s, pageKey(1), pageKey(2), pageKey(3))
}

func TestClusterThatIsReadAsItLiesIsNotWrittenAgain(t *testing.T) {
	for _, grouping := range groupings {
		s := openOn(t, newFaultDir(), Config{Grouping: grouping, MaxMemoryBytes: 256 << 10, Manual: true})
		putPages(t, s, 0, 1000, 500)
		must(t, s.Flush(ctx))
		s = reopened(t, s)
		wantAll(t, s, 0, 1000, 500)
		if st := s.Stats(); st.Writes > st.Reads/2 {
			t.Errorf("%s: %d writes for %d reads", grouping, st.Writes, st.Reads)
		}
	}
}

func TestUserGroupKeyDecides(t *testing.T) {
	lastLetter := func(key string) string { return key[len(key)-1:] }
	for _, grouping := range []Grouping{Static, Dynamic} {
		s := openOn(t, newFaultDir(), Config{Grouping: grouping, GroupKey: lastLetter, Manual: true})
		for key := range strings.FieldsSeq("1a 1b 2a 2b 3a") {
			put(t, s, key, 100)
		}
		wantCluster(t, reopened(t, s), "1a", "2a", "3a")
	}
}

func TestLargeObjectIsNotGrouped(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{ClusterBytes: 1 << 20, Manual: true})
	put(t, s, "h/large", 257<<10)
	put(t, s, "h/medium", 255<<10)
	put(t, s, "h/small", 10)
	s = reopened(t, s)
	wantCluster(t, s, "h/large")
	wantCluster(t, s, "h/medium", "h/small")
}

func TestGetClusterLeavesOutWhatIsDeletedOrReplaced(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{Manual: true})
	putPages(t, s, 0, 4, 100)
	s = reopened(t, s)
	must(t, s.Delete(ctx, pageKey(1)))
	put(t, s, pageKey(2), 50)
	wantCluster(t, s, pageKey(0), pageKey(3))
	wantCluster(t, s, pageKey(0), pageKey(2), pageKey(3)) // now from memory
	if st := s.Stats(); st.Reads != 1 || st.DiskHits != 1 || st.MemoryHits != 1 {
		t.Errorf("want one hit on disk and one in memory: %+v", st)
	}
}

func TestPrefetchedObjectsDoNotPushOutHotOnes(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{MaxMemoryBytes: 512 << 10, Manual: true})
	putPages(t, s, 0, 3000, 2000)
	s = reopened(t, s)
	hot := func(i int) string { return fmt.Sprint("hot/", i) }
	for i := range 80 {
		put(t, s, hot(i), 2000)
		tierOf(t, s, hot(i), 2000)
	}
	for i := 0; i < 3000; i += 25 {
		tierOf(t, s, pageKey(i), 2000)
	}
	put(t, s, "huge", 1<<20)
	if st := s.Stats(); st.Prefetched*2000 < 5*(512<<10) || st.MemoryBytes > 512<<10 {
		t.Fatalf("want five times the memory prefetched, within the limit: %+v", st)
	}
	for i := range 80 {
		if tier := tierOf(t, s, hot(i), 2000); tier != coopcache.TierMemory {
			t.Fatalf("%s came from %q", hot(i), tier)
		}
	}
}

func TestFoldersGoWithTheirLastObject(t *testing.T) {
	for _, grouping := range []Grouping{Static, Dynamic} {
		s := openOn(t, newFaultDir(), Config{Grouping: grouping, Manual: true})
		putPages(t, s, 0, 300, 10)
		for i := range 300 {
			must(t, s.Delete(ctx, pageKey(i*7%300)))
		}
		var left int
		switch g := s.buffer.grouper.(type) {
		case *staticGrouper:
			left = len(g.folders)
		case *dynamicGrouper:
			left = len(g.hosts)
		}
		if left != 0 {
			t.Errorf("%s: %d folders are left", grouping, left)
		}
	}
}
