package balance

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/coopcache/coopcache"
)

const (
	defaultInterval = time.Second
	defaultTimeout  = 2 * time.Second

	// format is in every report and table. A new field keeps it, as readers ignore
	// those that they do not know; a new meaning, or another Slot, does not.
	format = 1

	maxReportBytes = 64 << 10
	maxTableBytes  = 8 << 20
)

// setDuration replaces a zero setting with its default.
func setDuration(name string, d *time.Duration, fallback time.Duration) error {
	if *d < 0 {
		return fmt.Errorf("%w: %s is %v; want more than 0, or 0 for %v", coopcache.ErrConfig, name, *d, fallback)
	}
	*d = cmp.Or(*d, fallback)
	return nil
}

// baseOrOwn returns base, or a transport of the caller's own and the way to close it.
func baseOrOwn(base http.RoundTripper, dialTimeout time.Duration) (_ http.RoundTripper, release func()) {
	if base != nil {
		return base, func() {}
	}
	own := &http.Transport{
		DialContext:           (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSHandshakeTimeout:   10 * time.Second,
		ResponseHeaderTimeout: 30 * time.Second,
		ExpectContinueTimeout: time.Second,
		IdleConnTimeout:       90 * time.Second,
		MaxIdleConns:          1024,
		MaxIdleConnsPerHost:   64,
	}
	return own, own.CloseIdleConnections
}

func serveJSON[T Report | Table](w http.ResponseWriter, req *http.Request, v T) {
	if req.Method != http.MethodGet && req.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "only GET and HEAD are allowed", http.StatusMethodNotAllowed)
		return
	}
	body, err := json.Marshal(v)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	fmt.Fprintf(w, "{\"format\":%d,%s\n", format, body[1:])
}

// fetchJSON follows no redirect.
func fetchJSON[T Report | Table](ctx context.Context, base http.RoundTripper, url string, timeout time.Duration, maxBytes int64) (*T, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	resp, err := base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("status %d; want 200", resp.StatusCode)
	}
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxBytes+1))
	if err != nil {
		return nil, err
	}
	if int64(len(body)) > maxBytes {
		return nil, fmt.Errorf("%w: the answer is over %d bytes", coopcache.ErrTooLarge, maxBytes)
	}
	envelope := struct {
		Format int `json:"format"`
	}{format}
	if json.Unmarshal(body, &envelope) == nil && envelope.Format != format {
		return nil, fmt.Errorf("the answer has format %d; want %d", envelope.Format, format)
	}
	v := new(T)
	if err := json.Unmarshal(body, v); err != nil {
		return nil, fmt.Errorf("the answer is not a %T in JSON: %w", *v, err)
	}
	return v, nil
}
