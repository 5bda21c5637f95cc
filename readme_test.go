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
	"fmt"
	"net/http"

	"` + module + `/cluster"
	"` + module + `/httpcache"
	"` + module + `/sim/cachetest"
	"` + module + `/store"
	"` + module + `/store/policy"
	"` + module + `/transport"
)
`

func TestReadmeCodeCompiles(t *testing.T) {
	readme, err := os.ReadFile("README.md")
	if err != nil {
		t.Fatal(err)
	}
	var source strings.Builder
	source.WriteString(readmePreamble) // an import that no block uses fails the build
	for _, block := range regexp.MustCompile("(?s)```go\r?\n(.*?)```").FindAllSubmatch(readme, -1) {
		fmt.Fprintf(&source, "func _(addr string, proxy http.Handler, secret []byte) error {\n%sreturn nil\n}\n", block[1])
	}
	path := filepath.Join(t.TempDir(), "readme.go")
	if err := os.WriteFile(path, []byte(source.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := exec.Command("go", "build", path).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
