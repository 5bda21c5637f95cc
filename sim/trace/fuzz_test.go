package trace_test

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
)

func readsSoundly(t *testing.T, text string, cfg trace.Config) {
	cfg.MaxPerFile = 1000 // one line may stand for a million requests
	got := readText(text, cfg)
	if got.err == nil && (len(got.requests) == 0 || got.stats.Requests != int64(len(got.requests))) {
		t.Errorf("%d requests, stats %+v, and no error", len(got.requests), got.stats)
	}
	for _, req := range got.requests {
		if req.Key == "" || len(req.Key) > coopcache.MaxKeySize || req.Size < 0 || req.Size > trace.MaxObjectSize {
			t.Errorf("unusable request %+v", req)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, s := range samples {
		f.Add(s.text)
	}
	for _, l := range layouts {
		log, _ := l.write(exchanges(1, 2), "")
		f.Add(log)
	}
	f.Add(oracleRecord(1, 2, -1))
	f.Fuzz(func(t *testing.T, text string) { readsSoundly(t, text, trace.Config{}) })
}

// fuzzFormat spends all its time in one format's parser.
func fuzzFormat(f *testing.F, format trace.Format, seeds ...string) {
	for _, l := range layouts {
		if log, _ := l.write(exchanges(1, 2), ""); l.format == format {
			f.Add(log)
		}
	}
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) { readsSoundly(t, text, trace.Config{Format: format}) })
}

func FuzzCommon(f *testing.F) {
	fuzzFormat(f, trace.Common, `a.log:7:<1>1 - a b - - - ::1 - - [1:2] "GET /" 200 1`)
}
func FuzzEnvoy(f *testing.F)              { fuzzFormat(f, trace.Envoy) }
func FuzzHAProxy(f *testing.F)            { fuzzFormat(f, trace.HAProxy) }
func FuzzELB(f *testing.F)                { fuzzFormat(f, trace.ELB) }
func FuzzS3(f *testing.F)                 { fuzzFormat(f, trace.S3) }
func FuzzLTSV(f *testing.F)               { fuzzFormat(f, trace.LTSV) }
func FuzzLogfmt(f *testing.F)             { fuzzFormat(f, trace.Logfmt) }
func FuzzCloudFrontRealTime(f *testing.F) { fuzzFormat(f, trace.CloudFrontRealTime) }
func FuzzBunny(f *testing.F)              { fuzzFormat(f, trace.Bunny, "HIT|200|1|7|4|::1|-|/a|a|b|c|d") }
func FuzzTwitter(f *testing.F)            { fuzzFormat(f, trace.Twitter, "0,k,1,7,c,get,0") }
func FuzzWebcachesim(f *testing.F)        { fuzzFormat(f, trace.Webcachesim, "0 1 7") }
func FuzzLCS(f *testing.F)                { fuzzFormat(f, trace.LCS, lcsTrace(3, 36, 7)) }
func FuzzJSON(f *testing.F) {
	fuzzFormat(f, trace.JSON, `[{"url":"/","size":1}]`, "{\n\"records\": [{\"url\":\"/\",\"size\":1}]}")
}

func FuzzJSONStringsAgreeWithTheStandardLibrary(f *testing.F) {
	f.Add(`a\n\u00e9\ud83d\ude00\\\"`)
	f.Fuzz(func(t *testing.T, escaped string) {
		var want string
		if json.Unmarshal([]byte(`"/`+escaped+`/"`), &want) != nil || strings.ContainsRune(want, utf8.RuneError) || len(want) > coopcache.MaxKeySize {
			t.Skip()
		}
		got := readText(`{"url":"/`+escaped+`/","size":1}`, trace.Config{Format: trace.JSON, Columns: "key=url"})
		if got.err != nil || got.requests[0].Key != want {
			t.Errorf("got %v, %v; want the key %q", got.requests, got.err, want)
		}
	})
}

func FuzzColumnsAndLogFormat(f *testing.F) {
	for _, l := range layouts {
		if log, _ := l.write(exchanges(1, 2), ""); l.cfg != (trace.Config{}) {
			f.Add(log, l.cfg.Columns, l.cfg.LogFormat)
		}
	}
	f.Fuzz(func(t *testing.T, text, columns, format string) {
		readsSoundly(t, text, trace.Config{Columns: columns, LogFormat: format})
	})
}

func FuzzArchives(f *testing.F) {
	const log = "url,size,time\n/a,1,1700000100\n/b,1,1700000000\n"
	files := map[string]string{"a": log, "b.gz": gzipped(log)}
	for _, seed := range []string{log + gzipped(log), xzed(log), zstded(log), tarred(files), zipped(files)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) { readsSoundly(t, text, merge) })
}
