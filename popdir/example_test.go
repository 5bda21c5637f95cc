package popdir_test

import (
	"fmt"
	"log"

	"github.com/coopcache/coopcache/popdir"
)

func Example() {
	home, err := popdir.New[string](popdir.Config{})
	if err != nil {
		log.Fatal(err)
	}
	client, err := popdir.New[string](popdir.Config{})
	if err != nil {
		log.Fatal(err)
	}

	// Two clients have asked the home for an object, and one has since evicted it.
	for _, addr := range []string{"10.0.0.1:7000", "10.0.0.2:7000"} {
		home.Request("/logo.png")
		home.Add("/logo.png", addr)
	}
	home.Remove("/logo.png", "10.0.0.1:7000")

	// The home's next reply, whatever it is for, tells a third client where to go.
	client.Learn(home.AppendHints(nil)...)
	fmt.Println(client.Distribute("/logo.png"))
	// Output: 10.0.0.2:7000 true
}
