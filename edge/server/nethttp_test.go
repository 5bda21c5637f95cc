package server

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"
)

// These tests are of what net/http does on its own, before and after a handler.

func TestRequestThatReachesNoHandlerCannotStallForEver(t *testing.T) {
	for _, head := range []string{"OPTIONS * HTTP/1.1", "POST /small HTTP/1.1\r\nExpect: something"} {
		inBubble(t, Config{}, func(r rig) {
			go r.discard(r.send(head + "\r\nHost: a\r\nContent-Length: 10\r\n\r\n"))
			r.wantClosedAfter(DefaultStallTimeout)
		})
	}
}

func TestBodyStallsOutWhenItsReaderOutlivesTheHandler(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		go r.discard(r.send("POST /abandon HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 10\r\n\r\n"))
		r.wantClosedAfter(DefaultStallTimeout)
	})
}

func TestAnswerThatBeginsEarlyTakesNothingFromTheUpload(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		c := r.post("/echo", 6)
		go fmt.Fprint(c, "upload")
		if got := r.answer(c); got != "upload" {
			r.t.Fatalf("the handler read %q", got)
		}
	})
}

func TestConnectionIsKeptAfterAWholeUpload(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		c := r.post("/ponder", 1)
		fmt.Fprint(c, "x")
		r.answer(c)
		fmt.Fprint(c, "GET /small HTTP/1.1\r\nHost: a\r\n\r\n")
		r.answer(c)
	})
}

func TestShutdownAnswersARequestThatWasOnItsWay(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		fresh, used := r.send(""), r.get("/small")
		r.answer(used)
		synctest.Wait()
		cut := make(chan int)
		go func() { cut <- r.Shutdown(r.t.Context()) }()
		time.Sleep(drainingIdleTimeout / 2)
		for _, c := range []io.ReadWriter{fresh, used} {
			fmt.Fprint(c, "GET /small HTTP/1.1\r\nHost: a\r\n\r\n")
			resp, err := http.ReadResponse(bufio.NewReader(c), nil)
			if err != nil || !resp.Close {
				r.t.Errorf("got %+v, %v; want an answer that closes the connection", resp, err)
				continue
			}
			resp.Body.Close()
		}
		if n := <-cut; n != 0 {
			r.t.Fatalf("cut %d", n)
		}
	})
}
