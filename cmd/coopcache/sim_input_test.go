package main

import (
	"context"
	"io"
	"strings"
	"testing"
)

func TestSimStopsAtASignalWhileStdinIsIdle(t *testing.T) {
	stdin, feed := io.Pipe()
	defer feed.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		_, _ = io.WriteString(feed, "url,size\n") // returns once the command is reading
		interrupt()
	}()
	var stderr strings.Builder
	if code := run(ctx, []string{"sim", "-trace", "-"}, stdio{in: stdin, err: &stderr}); code != 1 || !strings.Contains(stderr.String(), "interrupted") {
		t.Fatalf("exited with %d and said %q", code, &stderr)
	}
}

func TestSimRefusesASecondTrace(t *testing.T) {
	var stderr strings.Builder
	if code := run(t.Context(), strings.Fields("sim -trace a -trace b"), stdio{err: &stderr}); code != 2 || !strings.Contains(stderr.String(), `already "a"`) {
		t.Fatalf("exited with %d and said %q", code, &stderr)
	}
}
