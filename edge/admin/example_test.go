package admin_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/coopcache/coopcache/edge/admin"
)

func Example() {
	type queueStats struct {
		Waiting int64 `json:"waiting" metric:"gauge"`
	}
	api := admin.New(admin.Config{})
	if err := api.Watch("queue", func() any { return queueStats{Waiting: 3} }); err != nil {
		log.Fatal(err)
	}
	w := httptest.NewRecorder()
	api.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/status", nil))
	fmt.Print(w.Body)
	// Output:
	// {
	//   "queue": {
	//     "waiting": 3
	//   }
	// }
}
