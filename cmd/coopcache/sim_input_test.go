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
