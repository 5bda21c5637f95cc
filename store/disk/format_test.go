package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

var writeGolden = flag.String("write-golden", "", "write a golden `directory` of the present format")

func readFiles(t *testing.T, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := map[string]string{}
	for _, e := range entries {
		b, err := os.ReadFile(filepath.Join(dir, e.Name()))
		must(t, err)
		files[e.Name()] = string(b)
	}
	return files
}

var goldenObjects = map[string]coopcache.Object{
	"http://example.com/index.html":     {Value: []byte("<img src=img/a.gif>"), Version: 1},
	"http://example.com/img/a.gif":      {Value: []byte("GIF89a"), Version: 2, Expires: time.Unix(2000, 5)},
	"http://example.com/img/a.gif\x001": {Value: []byte{}, Version: 3},
	"http://example.org/large":          {Value: valueOf("large", 5000), Version: 1 << 62},
	"\x00\xff":                          {Value: []byte("replaced"), Version: 5},
}

func goldenConfig(dir string) Config {
	return Config{Dir: dir, ClusterBytes: 4 << 10, Seed: 0x0123456789abcdef, Clock: vclock.New(time.Unix(1000, 0)), Manual: true}
}

func buildGolden(t *testing.T, dir string) {
	s := openOn(t, nil, goldenConfig(dir))
	put(t, s, "http://example.com/deleted", 20)
	put(t, s, "\x00\xff", 20)
	s = reopened(t, s)
	for _, key := range slices.Sorted(maps.Keys(goldenObjects)) {
		must(t, s.Put(ctx, key, goldenObjects[key]))
	}
	must(t, errors.Join(s.Flush(ctx), s.Delete(ctx, "http://example.com/deleted"), s.Close()))
}

func TestGoldenDirectoryIsRead(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	cfg := goldenConfig(dir)
	cfg.Seed, cfg.ClusterBytes = 0, 0
	s := openOn(t, nil, cfg)
	got := map[string]coopcache.Object{}
	for key := range s.Keys() {
		obj, err := s.Get(ctx, key)
		must(t, err)
		obj.Tier = ""
		got[key] = obj
	}
	if diff := cmp.Diff(goldenObjects, got); diff != "" {
		t.Error(diff)
	}
}

func TestGoldenDirectoryIsWritten(t *testing.T) {
	dir := *writeGolden
	if dir == "" {
		dir = t.TempDir()
	}
	buildGolden(t, dir)
	if diff := cmp.Diff(readFiles(t, "testdata/v1"), readFiles(t, dir)); diff != "" {
		t.Errorf("the bytes on disk have changed:\n%s", diff)
	}
}

func TestFilesOfALaterReleaseAreLeftAlone(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	must(t, os.WriteFile(filepath.Join(dir, "00000001.later"), []byte("kept"), 0o600))
	s := openOn(t, nil, goldenConfig(dir))
	keys := len(slices.Collect(s.Keys()))
	must(t, s.Close())
	if later := readFiles(t, dir)["00000001.later"]; keys != len(goldenObjects) || later != "kept" {
		t.Errorf("there are %d keys, and the file holds %q", keys, later)
	}
}

func TestRefusedDirectoryIsLeftUntouched(t *testing.T) {
	newer := readFiles(t, "testdata/v1")
	newer[formatName] = strings.ReplaceAll(newer[formatName], "coopcache-disk 1", "coopcache-disk 2")
	for _, c := range []struct {
		files map[string]string
		want  error
		says  string
	}{
		{map[string]string{"thesis.txt": "years of work"}, ErrForeign, "thesis.txt"},
		{map[string]string{formatName: "something else"}, ErrForeign, formatName},
		{map[string]string{indexName: "", "00000001.clusters": "x"}, ErrForeign, formatName},
		{newer, ErrVersion, "version 2"},
	} {
		dir := t.TempDir()
		for name, content := range c.files {
			must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		}
		for range 2 { // the first refusal must let go of the lock
			if _, err := Open(Config{Dir: dir}); !errors.Is(err, c.want) || !strings.Contains(err.Error(), c.says) {
				t.Errorf("got %v, want %v and a word of %q", err, c.want, c.says)
			}
		}
		if diff := cmp.Diff(c.files, readFiles(t, dir)); diff != "" {
			t.Error(diff)
		}
	}
}

func TestDirectoryIsLockedUntilClose(t *testing.T) {
	cfg := Config{Dir: filepath.Join(t.TempDir(), "new", "cache")}
	s := openOn(t, nil, cfg)
	put(t, s, "k", 10)
	if _, err := Open(cfg); !errors.Is(err, ErrLocked) {
		t.Errorf("second Open: %v, want ErrLocked", err)
	}
	if tierOf(t, reopened(t, s), "k", 10) == "" {
		t.Error("the object is lost")
	}
}

func TestOpenReadsNoCluster(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: 1 << 20, MaxMemoryBytes: 64 << 10, Manual: true})
	putPages(t, s, 0, 1000, 2000)
	must(t, s.Close())
	dir.setHook(func(op, name string) error {
		if _, isSegment := parseSegmentName(name); isSegment && op == "read" {
			t.Errorf("Open reads %s", name)
		}
		return nil
	})
	if n := openOn(t, dir, s.cfg).Stats().Objects; n != s.Stats().Objects {
		t.Errorf("%d objects, want %d", n, s.Stats().Objects)
	}
}

// The checksums are made to fit, or no input would get past them.
func FuzzDecodeCluster(f *testing.F) {
	seed, _ := encodeCluster(nil, []*item{{record: record{key: "a", value: []byte("one")}}, {record: record{key: "b"}}}, 1)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		b = slices.Clone(b)
		if len(b) >= clusterHeaderBytes && valuesOffset(b) <= int64(len(b)) {
			binary.BigEndian.PutUint64(b[8:], xxh3.HashSeed(b[valuesOffset(b):], 1))
			binary.BigEndian.PutUint64(b, xxh3.HashSeed(b[8:valuesOffset(b)], 1))
		}
		records, err := decodeCluster(b, 1)
		if err != nil || len(records) == 0 {
			return
		}
		var items []*item
		for _, r := range records {
			items = append(items, &item{record: r})
		}
		if head, tail := encodeCluster(nil, items, 1); !bytes.Equal(append(head, tail...), b) {
			t.Errorf("%x decodes to what encodes as %x", b, head)
		}
	})
}

func FuzzDecodeFormat(f *testing.F) {
	f.Add(formatLine(7))
	f.Add([]byte("coopcache-disk 2 "))
	f.Fuzz(func(t *testing.T, b []byte) {
		if salt, err := decodeFormat(b); err == nil && !bytes.Contains(b, formatLine(salt)) {
			t.Errorf("%q gives the salt %x", b, salt)
		}
	})
}

// As above, each slot is given the checksum that fits.
func FuzzLoadIndex(f *testing.F) {
	dir := newFaultDir()
	s := openOn(f, dir, Config{Manual: true})
	putPages(f, s, 98, 102, 10)
	must(f, s.Close())
	f.Add(dir.files[indexName].data[:4*slotBytes])
	f.Fuzz(func(t *testing.T, b []byte) {
		b = slices.Clone(b)
		for slot := range len(b) / slotBytes {
			at := b[slot*slotBytes:]
			binary.BigEndian.PutUint64(at[24:], xxh3.HashSeed(at[:24], s.salt^uint64(slot)))
		}
		changed := dir.afterPowerLoss(nil)
		changed.files[indexName].data = b
		loaded := openOn(t, changed, s.cfg)
		for key := range loaded.Keys() {
			tierOf(t, loaded, key, 10)
		}
		missing(t, loaded, 98, 102, 10)
		must(t, checkInvariants(loaded))
	})
}
