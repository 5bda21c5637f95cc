package p2p

import (
	"sync"
	"time"

	"github.com/coopcache/coopcache"
)

// An allowance is a token bucket that may be overdrawn once, so that an object
// larger than a second's worth can still be sent.
type allowance struct {
	clock coopcache.Clock
	rate  float64 // bytes a second; 0 for no bound, negative for no uploads

	mu      sync.Mutex
	balance float64
	at      time.Time
}

func newAllowance(clock coopcache.Clock, rate int64) *allowance {
	return &allowance{clock: clock, rate: float64(rate), balance: float64(rate), at: clock.Now()}
}

func (a *allowance) take(size int64) bool {
	if a.rate <= 0 {
		return a.rate == 0
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if now := a.clock.Now(); now.After(a.at) {
		// The conversion forbids a fused multiply-add, which rounds differently.
		a.balance, a.at = min(a.balance+float64(a.rate*now.Sub(a.at).Seconds()), a.rate), now
	}
	if a.balance <= 0 {
		return false
	}
	a.balance -= float64(size)
	return true
}

// mayUpload counts an object against the client's UploadRate, if that has room.
func (c *Client) mayUpload(key string, value []byte) bool {
	size := c.cfg.Size(key, value)
	if !c.upload.take(size) {
		c.counts.throttled.Add(1)
		return false
	}
	c.counts.uploads.Add(1)
	c.counts.uploadedBytes.Add(size)
	return true
}
