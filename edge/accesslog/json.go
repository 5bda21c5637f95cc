package accesslog

import (
	"encoding/json"
	"net"
	"time"
)

// An entry is one line of the JSON format.
type entry struct {
	Time        string  `json:"time"`
	Client      string  `json:"client"`
	Method      string  `json:"method"`
	URL         string  `json:"url"`
	Protocol    string  `json:"protocol"`
	Status      int     `json:"status"`
	Bytes       int64   `json:"bytes"`
	DurationMS  float64 `json:"duration_ms"`
	Result      string  `json:"result"`
	Upstream    string  `json:"upstream,omitempty"`
	ContentType string  `json:"content_type,omitempty"`
	Referer     string  `json:"referer,omitempty"`
	UserAgent   string  `json:"user_agent,omitempty"`
}

func (x *exchange) jsonLine(end time.Time) []byte {
	r := x.request
	e := entry{
		Time: end.UTC().Format("2006-01-02T15:04:05.000Z"), Method: r.Method, URL: target(r), Protocol: r.Proto,
		Status: x.finalStatus(), Bytes: x.bytes.Load(), DurationMS: float64(end.Sub(x.start).Microseconds()) / 1e3, Result: x.result(),
		ContentType: x.Header().Get("Content-Type"), Referer: r.Referer(), UserAgent: r.UserAgent(),
	}
	e.Client, _, _ = net.SplitHostPort(r.RemoteAddr)
	if upstream := x.upstream.Load(); upstream != nil {
		e.Upstream = *upstream
	}
	line, _ := json.Marshal(e) // strings and finite numbers always encode
	return append(line, '\n')
}
