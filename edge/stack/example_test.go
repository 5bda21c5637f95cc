package stack_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

// Memory and a disk under a handler of your own. The response outlasts a restart.
func Example() {
	dir, err := os.MkdirTemp("", "stack")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	app := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("the app is asked")
		w.Header().Set("Cache-Control", "max-age=60")
		fmt.Fprint(w, "hello")
	})

	for range 2 {
		stores, err := stack.Open(stack.Config{Memory: 16 << 20, Disk: stack.Disk{Dir: dir, Size: 64 << 20}})
		if err != nil {
			log.Fatal(err)
		}
		w := httptest.NewRecorder()
		httpcache.Handler(stores.Cache(), app).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Body)
		if err := stores.Close(); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// the app is asked
	// hello
	// hello
}
