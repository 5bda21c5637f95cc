package edge_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/coopcache/coopcache/edge"
)

func Example() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("the origin is asked")
		w.Header().Set("Cache-Control", "max-age=60")
		fmt.Fprint(w, "hello")
	}))
	defer origin.Close()

	node, err := edge.Open(edge.Config{Origin: origin.URL})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()
	for range 2 {
		w := httptest.NewRecorder()
		node.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Body)
	}
	// Output:
	// the origin is asked
	// hello
	// hello
}
