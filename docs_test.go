package coopcache_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const readmePreamble = `package readme

import (
	"log"
	"net/http"
	"testing"

	"` + module + `/cluster"
	"` + module + `/httpcache"
	"` + module + `/sim/cachetest"
	"` + module + `/store/policy"
	"` + module + `/transport"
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

func read(t *testing.T, file string) string {
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}
