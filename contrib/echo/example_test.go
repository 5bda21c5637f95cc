package echocache_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/labstack/echo/v4"

	echocache "github.com/coopcache/coopcache/contrib/echo"
	"github.com/coopcache/coopcache/httpcache"
)

func ExampleMiddleware() {
	cache, err := httpcache.New(httpcache.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	e, calls := echo.New(), 0
	e.GET("/articles/:id", func(c echo.Context) error {
		calls++
		c.Response().Header().Set("Cache-Control", "max-age=60")
		return c.String(http.StatusOK, fmt.Sprintf("article %s, from call %d", c.Param("id"), calls))
	}, echocache.Middleware(cache))

	for range 2 {
		w := httptest.NewRecorder()
		e.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/articles/7", nil))
		fmt.Println(w.Body)
	}
	// Output:
	// article 7, from call 1
	// article 7, from call 1
}
