package server

import "net/http"

// A response has the last word on its header. That cannot be said before the
// handler runs, since httputil.ReverseProxy clears the header after a 1xx.
type response struct {
	http.ResponseWriter
	conn    *conn
	body    *body // the request's; nil if it has none
	gathers bool  // the next Write is the first of a GET
	settled bool
}

func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *response) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.settle()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *response) Write(p []byte) (int, error) {
	w.settle()
	gathers := w.gathers
	w.gathers = false
	if gathers && len(p) >= minGatherBytes && len(w.Header()["Content-Length"]) > 0 {
		return w.writeGathered(p)
	}
	return w.ResponseWriter.Write(p)
}

func (w *response) FlushError() error {
	w.settle()
	return w.ResponseWriter.(interface{ FlushError() error }).FlushError()
}

func (w *response) settle() {
	if w.settled {
		return
	}
	w.settled = true
	w.conn.half.answering.Store(true)
	h := w.Header()
	// A type that net/http guessed could make a page of someone's upload.
	if _, ok := h["Content-Type"]; !ok {
		h["Content-Type"] = nil
	}
	// Clients that never pause would keep waiting ones out, and hold up a shutdown. And to
	// keep a connection, net/http discards the rest of an upload that the handler may be reading.
	if g := w.conn.server.gate; g.crowded.Load() > 0 || g.draining.Load() || w.body != nil && !w.body.ended() {
		h.Set("Connection", "close")
	}
}
