package upstream

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"
)

const (
	defaultFailures     = 3
	defaultPause        = 10 * time.Second
	defaultInterval     = 5 * time.Second
	defaultCheckTimeout = 2 * time.Second

	// checksToFail is the number of failed checks in a row that take an origin out.
	checksToFail = 2
)

// Checks say how an origin's health is judged. Zero values are the defaults.
type Checks struct {
	Failures int           // requests in a row that must fail, unless one cannot connect
	Pause    time.Duration // between trial requests while it is down

	Path     string // to ask for, whatever the traffic; none if empty
	Interval time.Duration
	Timeout  time.Duration
}

// Health is what is known of one origin. It lasts across reloads while its Checks stay the same.
//
// Requests take an origin out by failing, and one that succeeds brings it back. Checks
// do the same, but while they fail no request is tried.
type Health struct {
	checks Checks
	logger *slog.Logger

	streak       atomic.Int64              // requests in a row that failed
	trialAt      atomic.Pointer[time.Time] // when the next request may try; nil while requests succeed
	failedChecks atomic.Int64              // in a row

	requests, answers, errors, retries atomic.Int64
	lastError                          atomic.Pointer[string]
}

// NewHealth returns the health of an origin that is taken to be up. It logs each change.
func NewHealth(checks Checks, logger *slog.Logger) *Health {
	return &Health{checks: checks, logger: logger}
}

// JudgedBy reports whether h was made with these checks.
func (h *Health) JudgedBy(checks Checks) bool { return h.checks == checks }

// Up reports whether the origin gets its share of requests.
func (h *Health) Up() bool { return h.trialAt.Load() == nil && h.failedChecks.Load() < checksToFail }

// Counts returns the requests sent, those that failed, and those of them that went on to another origin.
func (h *Health) Counts() (requests, errors, retries int64) {
	return h.requests.Load(), h.errors.Load(), h.retries.Load()
}

// LastError describes the latest failure, or is empty.
func (h *Health) LastError() string { return *cmp.Or(h.lastError.Load(), new(string)) }

// due reports whether admit would let a request by.
func (h *Health) due() bool {
	at := h.trialAt.Load()
	return h.failedChecks.Load() < checksToFail && (at == nil || !time.Now().Before(*at))
}

// admit lets every request by while the origin is up, and otherwise one after each pause.
func (h *Health) admit() bool {
	at := h.trialAt.Load()
	return h.due() && (at == nil || h.trialAt.CompareAndSwap(at, h.nextTrial()))
}

func (h *Health) nextTrial() *time.Time {
	return new(time.Now().Add(cmp.Or(h.checks.Pause, defaultPause)))
}

// note takes in a request's outcome, and reports whether it is a failure.
func (h *Health) note(resp *http.Response, err error) (failed bool) {
	h.requests.Add(1)
	if err == nil && resp.StatusCode >= http.StatusBadGateway && resp.StatusCode <= http.StatusGatewayTimeout {
		err = fmt.Errorf("status %d", resp.StatusCode)
	}
	if err == nil {
		h.answers.Add(1)
		if h.streak.Load() != 0 {
			h.change(nil, h.forgive)
		}
		return false
	}
	h.fail(err)
	return true
}

func (h *Health) fail(err error) {
	h.errors.Add(1)
	h.change(err, func() {
		if h.streak.Add(1) >= int64(cmp.Or(h.checks.Failures, defaultFailures)) || neverSent(err) {
			h.trialAt.Store(h.nextTrial())
		}
	})
}

func (h *Health) forgive() {
	h.streak.Store(0)
	h.trialAt.Store(nil)
}

func (h *Health) change(cause error, apply func()) {
	if cause != nil {
		h.lastError.Store(new(cause.Error()))
	}
	was := h.Up()
	apply()
	switch up := h.Up(); {
	case was && !up:
		h.logger.Warn("an origin is down", "error", h.LastError())
	case up && !was:
		h.logger.Info("an origin is up again")
	}
}

// Watched reports whether the origin has a path to check.
func (h *Health) Watched() bool { return h.checks.Path != "" }

// Watch checks the origin again and again, under the given Host, until ctx ends.
func (o *Origin) Watch(ctx context.Context, host string) {
	for {
		err := o.check(ctx, host)
		if ctx.Err() != nil {
			return
		}
		o.change(err, func() {
			if err != nil {
				o.failedChecks.Add(1)
			} else if o.failedChecks.Swap(0) > 0 {
				o.forgive() // it has come back, so requests need not wait for a trial
			}
		})
		select {
		case <-time.After(cmp.Or(o.checks.Interval, defaultInterval)):
		case <-ctx.Done():
			return
		}
	}
}

func (o *Origin) check(ctx context.Context, host string) error {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(o.checks.Timeout, defaultCheckTimeout))
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, o.URL.Scheme+"://"+o.URL.Host+o.checks.Path, nil)
	if err != nil {
		return err
	}
	req.Host = host
	// If the origin is itself a cache, a stored answer says nothing of now.
	req.Header = http.Header{"User-Agent": {"coopcache-health"}, "Cache-Control": {"no-cache"}}
	resp, err := o.Transport.RoundTrip(req)
	if err != nil {
		return fmt.Errorf("health check: %w", err)
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, wholeBytes) // so that the connection is kept
	if resp.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("health check: status %d", resp.StatusCode)
	}
	return nil
}
