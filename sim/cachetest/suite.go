package cachetest

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"
)

const hangLimit = 30 * time.Second

// A rule is one sentence of a contract, and the check of it on a subject.
type rule[S any] struct {
	text  string
	check func(ctx context.Context, subject S) error
}

// checkRules returns an error for each rule that is broken. With calls a check on a fresh subject.
func checkRules[S any](rules []rule[S], with func(check func(S) error) error) error {
	var broken []error
	for _, r := range rules {
		ctx, cancel := context.WithCancel(context.Background())
		done := spawn(func() error { return with(func(s S) error { return r.check(ctx, s) }) })
		var err error
		select {
		case err = <-done:
		case <-time.After(hangLimit):
			err = fmt.Errorf("it hung for %v", hangLimit)
		}
		cancel()
		if err != nil {
			broken = append(broken, fmt.Errorf("broken rule %q: %w", r.text, err))
		}
	}
	return errors.Join(broken...)
}

// spawn runs f on a goroutine, and delivers its error, or its panic as one.
func spawn(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() {
		err := errors.New("its goroutine exited") // by t.Fatal in the subject's constructor, say
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			}
			done <- err
		}()
		err = f()
	}()
	return done
}

// spawnAll runs f(0) to f(n-1) at once. The function that it returns waits for all, and gives the first error.
func spawnAll(n int, f func(i int) error) (wait func() error) {
	results := make([]<-chan error, n)
	for i := range results {
		results[i] = spawn(func() error { return f(i) })
	}
	return func() (first error) {
		for _, done := range results {
			if err := <-done; first == nil {
				first = err
			}
		}
		return first
	}
}
