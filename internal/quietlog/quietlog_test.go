package quietlog

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestMessageIsRepeatedOnlyAfterAnInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var buf strings.Builder
		log := New(slog.New(slog.NewTextHandler(&buf, nil)))
		for range 11 {
			log.Warn("again")
			time.Sleep(Interval / 10)
		}
		if got := buf.String(); strings.Count(got, "again") != 2 || !strings.Contains(got, "suppressed=9") {
			t.Errorf("logged %q", got)
		}
	})
}
