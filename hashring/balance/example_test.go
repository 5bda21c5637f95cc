package balance_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/hashring/balance"
)

func Example() {
	// Each cache puts a meter in front of its handler.
	var members []coopcache.Member
	for id, capacity := range map[string]float64{"small": 2000, "large": 8000} {
		meter, err := balance.NewMeter(balance.MeterConfig{Capacity: capacity})
		if err != nil {
			log.Fatal(err)
		}
		defer meter.Close()
		cache := httptest.NewServer(meter.Handler(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			fmt.Fprintln(w, id, "serves", req.Host+req.URL.Path)
		})))
		defer cache.Close()
		members = append(members, coopcache.Member{ID: id, Addr: cache.Listener.Addr().String()})
	}

	// One directory polls them. Without Manual it does so every second.
	directory, err := balance.NewDirectory(balance.DirectoryConfig{Members: members, Manual: true})
	if err != nil {
		log.Fatal(err)
	}
	defer directory.Close()
	directory.Step(context.Background())
	server := httptest.NewServer(directory)
	defer server.Close()

	// Each client routes for itself.
	router, err := balance.NewRouter(balance.RouterConfig{Directory: server.URL, Members: members, NoDirect: true})
	if err != nil {
		log.Fatal(err)
	}
	defer router.Close()
	resp, err := (&http.Client{Transport: router}).Get("http://www.example/logo.png")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	if _, err := io.Copy(os.Stdout, resp.Body); err != nil {
		log.Fatal(err)
	}
	// Output: large serves www.example/logo.png
}
