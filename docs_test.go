package coopcache_test

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const readmePreamble = `package readme

import (
	"context"
	"log"
	"net/http"
	"testing"
	"time"

	"` + module + `/cluster"
	"` + module + `/httpcache"
	"` + module + `/sim/cachetest"
	"` + module + `/store/policy"
	"` + module + `/transport"
	"` + module + `/typed"
)

type User struct{ Name string }

var (
	ctx      context.Context
	loadUser func(context.Context, string) (User, error)
)
`

func TestReadmeCodeCompiles(t *testing.T) {
	var source strings.Builder
	source.WriteString(readmePreamble) // an import that no block uses fails the build
	for _, block := range regexp.MustCompile("(?s)```go\r?\n(.*?)```").FindAllStringSubmatch(read(t, "README.md"), -1) {
		fmt.Fprintf(&source, "func _(t *testing.T, addr, self string, proxy http.Handler, secret []byte) {\n%s}\n", block[1])
	}
	path := filepath.Join(t.TempDir(), "readme.go")
	if err := os.WriteFile(path, []byte(source.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command("go", "build", path).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

var (
	fenced      = regexp.MustCompile("(?s)```.*?```")
	link        = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ ([^\r\n]*)`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
)

func read(t *testing.T, file string) string {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func prose(t *testing.T, page string) string { return fenced.ReplaceAllString(read(t, page), "") }

func hasAnchor(t *testing.T, page, anchor string) bool {
	return slices.ContainsFunc(heading.FindAllStringSubmatch(prose(t, page), -1), func(h []string) bool {
		return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == anchor
	})
}

func TestReadmeListsEveryPageAndNoLinkIsBroken(t *testing.T) {
	pages, err := fs.Glob(os.DirFS("."), "docs/*.md")
	if err != nil || len(pages) == 0 {
		t.Fatalf("found %d pages: %v", len(pages), err)
	}
	for _, page := range pages {
		if !strings.Contains(prose(t, "README.md"), "]("+page+") |") {
			t.Errorf("the README's table lacks %s", page)
		}
	}
	for _, page := range append(pages, "README.md", "CONTRIBUTING.md") {
		for _, m := range link.FindAllStringSubmatch(prose(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(m[1], filepath.Base(page)))
			if _, err := os.Stat(target); err != nil || m[2] != "" && !hasAnchor(t, target, m[2]) {
				t.Errorf("%s has the broken link %s", page, m[0])
			}
		}
	}
}
