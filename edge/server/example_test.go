package server_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/coopcache/coopcache/edge/server"
)

func Example() {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	s := server.New(server.Config{MaxConns: 1000, StallTimeout: 30 * time.Second})
	s.Listen(l)
	go func() {
		if err := s.Serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "hello") })); err != nil {
			log.Fatal(err)
		}
	}()
	resp, err := http.Get("http://" + l.Addr().String())
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	_, _ = io.Copy(os.Stdout, resp.Body)
	fmt.Println("requests cut by the stop:", s.Shutdown(context.Background()))
	// Output:
	// hello
	// requests cut by the stop: 0
}
