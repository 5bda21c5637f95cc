package forward

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"

	"github.com/coopcache/coopcache/edge/internal/hop"
)

func (p *Proxy) connect(w http.ResponseWriter, r *http.Request) {
	// What follows a CONNECT is meant for the tunnel, and must not be read as a request.
	w.Header().Set("Connection", "close")
	host, portText, _ := net.SplitHostPort(r.URL.Host)
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || host == "" || r.URL.Path != "" {
		hop.Fail(w, http.StatusBadRequest, "http_request_error", "want CONNECT host:port")
		return
	}
	if !slices.Contains(p.cfg.ConnectPorts, uint16(port)) {
		p.refusedDestinations.Add(1)
		hop.Fail(w, http.StatusForbidden, "http_request_denied", fmt.Sprintf("CONNECT may go only to the ports %v (see -connect-ports)", p.cfg.ConnectPorts))
		return
	}
	far, err := p.DialContext(r.Context(), "tcp", r.URL.Host)
	if err != nil {
		WriteError(w, err)
		return
	}
	defer far.Close()
	near, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		hop.Fail(w, http.StatusInternalServerError, "proxy_internal_error", "this connection cannot be a tunnel")
		return
	}
	defer near.Close()
	p.tunnels.Add(1)
	if _, err := io.WriteString(near, "HTTP/1.1 200 Connection established\r\n\r\n"); err == nil {
		// Past what is buffered, that reader would end the request's context at a half close.
		relay(r.Context(), near, far, io.MultiReader(io.LimitReader(buffered, int64(buffered.Reader.Buffered())), near))
	}
}

// relay copies both ways until both have ended, either fails, or ctx ends.
func relay(ctx context.Context, near, far net.Conn, fromNear io.Reader) {
	abort := func() { near.Close(); far.Close() }
	defer context.AfterFunc(ctx, abort)()
	pass := func(to net.Conn, from io.Reader) {
		_, err := io.Copy(to, from)
		if half, ok := to.(interface{ CloseWrite() error }); err != nil || !ok || half.CloseWrite() != nil {
			abort()
		}
	}
	var upstream sync.WaitGroup
	upstream.Go(func() { pass(far, fromNear) })
	pass(near, far)
	upstream.Wait()
}
