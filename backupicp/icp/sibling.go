package icp

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"
)

const (
	patience = 3                // timeouts in a row that put a sibling down
	restTime = 30 * time.Second // for a sibling whose HTTP port has failed, or that denies

	// RFC 2186 gives up on a sibling that denies over 95% of 100 queries.
	denialSample, maxDenials = 100, 95
)

var errDenies = errors.New("it denies nearly every query; check its icp_access")

// A Sibling is where another cache listens, each as host:port.
type Sibling struct {
	HTTP string // for proxy requests; 3128 is usual
	ICP  string // for queries; 3130 is usual
}

// A sibling is down while it is silent or resting. Queries still go to a silent
// one, but nobody waits for it until it has replied to one in time.
type sibling struct {
	addrs Sibling
	bit   uint64
	cfg   *ClientConfig
	conn  net.Conn // connected, so the kernel drops datagrams from anywhere else
	http  *http.Transport

	mu        sync.Mutex
	timeouts  int
	probe     uint32 // a query that was sent while it was silent
	probedAt  time.Time
	restUntil time.Time

	replies, denials int // in this sample
}

func isHostPort(addr string) bool {
	host, port, _ := net.SplitHostPort(addr)
	n, err := strconv.ParseUint(port, 10, 16)
	return err == nil && n != 0 && host != ""
}

func newSibling(index int, addrs Sibling, cfg *ClientConfig) (*sibling, error) {
	conn, err := net.DialTimeout("udp", addrs.ICP, 10*time.Second)
	if err != nil {
		return nil, fmt.Errorf("icp: sibling %s: %w", addrs.ICP, err)
	}
	return &sibling{addrs: addrs, bit: 1 << index, cfg: cfg, conn: conn, http: &http.Transport{
		Proxy:               http.ProxyURL(&url.URL{Scheme: "http", Host: addrs.HTTP}),
		DialContext:         (&net.Dialer{Timeout: cfg.FetchTimeout}).DialContext,
		MaxIdleConnsPerHost: 64,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}}, nil
}

// send reports whether a reply is worth waiting for.
func (s *sibling) send(number uint32, datagram []byte) bool {
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	resting, silent := now.Before(s.restUntil), s.timeouts >= patience
	if silent && (s.probe == 0 || now.Sub(s.probedAt) > s.cfg.Timeout) {
		s.probe, s.probedAt = number, now
	}
	s.mu.Unlock()
	if resting {
		return false
	}
	_, err := s.conn.Write(datagram)
	return err == nil && !silent
}

// heard notes a reply. Late ones do not revive a sibling, or a slow one would
// make every miss wait in vain.
func (s *sibling) heard(number uint32) {
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	revived := s.timeouts >= patience && number == s.probe && now.Sub(s.probedAt) <= s.cfg.Timeout
	if revived {
		s.timeouts, s.probe = 0, 0
	}
	s.mu.Unlock()
	if revived {
		s.cfg.Logger.Info("icp: a sibling replies again", "sibling", s.addrs.ICP)
	}
}

// prompt notes a reply to a query that was still waiting.
func (s *sibling) prompt(denied bool) {
	s.mu.Lock()
	if s.timeouts < patience {
		s.timeouts = 0
	}
	if s.replies++; denied {
		s.denials++
	}
	denies := s.replies == denialSample && s.denials > maxDenials
	if s.replies == denialSample {
		s.replies, s.denials = 0, 0
	}
	s.mu.Unlock()
	if denies {
		s.rest(errDenies)
	}
}

func (s *sibling) silent() {
	s.mu.Lock()
	fell := s.timeouts == patience-1
	s.timeouts = min(s.timeouts+1, patience)
	s.mu.Unlock()
	if fell {
		s.cfg.Logger.Warn("icp: a sibling does not reply in time, and is no longer waited for", "sibling", s.addrs.ICP, "timeout", s.cfg.Timeout)
	}
}

func (s *sibling) rest(cause error) {
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	fell := !now.Before(s.restUntil)
	s.restUntil = now.Add(restTime)
	s.mu.Unlock()
	if fell {
		s.cfg.Logger.Warn("icp: a sibling is left alone for a while", "sibling", s.addrs.HTTP, "for", restTime, "error", cause)
	}
}

func (s *sibling) down() bool {
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.timeouts >= patience || now.Before(s.restUntil)
}
