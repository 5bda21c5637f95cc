package gincache_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/gin-gonic/gin"

	gincache "github.com/coopcache/coopcache/contrib/gin"
	"github.com/coopcache/coopcache/httpcache"
)

func ExampleMiddleware() {
	cache, err := httpcache.New(httpcache.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	gin.SetMode(gin.ReleaseMode)
	router, calls := gin.New(), 0
	router.GET("/articles/:id", gincache.Middleware(cache), func(c *gin.Context) {
		calls++
		c.Header("Cache-Control", "max-age=60")
		c.String(http.StatusOK, "article %s, from call %d", c.Param("id"), calls)
	})

	for range 2 {
		w := httptest.NewRecorder()
		router.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/articles/7", nil))
		fmt.Println(w.Body)
	}
	// Output:
	// article 7, from call 1
	// article 7, from call 1
}
