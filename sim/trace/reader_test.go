package trace_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
)

var noon = time.Date(2024, time.March, 25, 12, 0, 0, 0, time.UTC)

// Every sample records these requests, out of order, and then a POST and a 404.
var want = []trace.Request{
	{Time: noon.Add(5 * time.Second), Client: "192.0.2.1", Key: "a.example/x?q=1", Size: 1234},
	{Time: noon, Client: "2001:db8::1", Key: "a.example/café menu", Size: 0},
}

var samples = []struct {
	name   string
	format trace.Format
	text   string
}{
	{"squid", trace.Squid, `1711368005.000     12 192.0.2.1 TCP_MISS/200 1234 GET a.example/x?q=1 - HIER_DIRECT/192.0.2.9 text/html; charset=utf-8
1711368000.000      0 2001:db8::1 TCP_HIT/200 - GET a.example/café menu alice NONE/- -
1711368006.000      3 192.0.2.1 TCP_MISS/200 9 POST a.example/x - DIRECT/- -
1711368007.000      3 192.0.2.1 TCP_MISS/404 9 GET a.example/y - DIRECT/- -
`},
	{"common", trace.Common, `192.0.2.1 - - [25/Mar/2024:08:00:05 -0400] "GET a.example/x?q=1 HTTP/1.0" 200 1234
2001:db8::1 - Ann Lee [25/MAR/2024:12:00:00 +0000] "get a.example/café menu  " 200 -
192.0.2.1 - - [25/Mar/2024:12:00:06 +0000] "POST /x HTTP/1.0" 200 9
192.0.2.1 - - [25/Mar/2024:12:00:07 +0000] "GET /y"z HTTP/1.0" 404 9
`},
	{"combined", trace.Common, `a.example 192.0.2.1 - - [25/Mar/2024:12:00:05 +0000] "GET /x?q=1 HTTP/2.0" 200 1234 "-" "curl [en] \"x\" 404 1"
a.example 2001:db8::1 - - [2024-03-25T12:00:00+00:00] "GET /café menu HTTP/1.1" 200 0 "-" "-"
a.example 192.0.2.1 - - [25/Mar/2024:12:00:06 +0000] "POST /x HTTP/1.1" 200 9 "-" "-"
a.example 192.0.2.1 - - [25/Mar/2024:12:00:07 +0000] "GET /y HTTP/1.1" 404 9 "-" "-"
`},
	{"cloudfront", trace.W3C, "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-host-header\n" +
		"2024-03-25\t12:00:05\t1234\t192.0.2.1\tGET\tcdn.example\t/x\t200\tq=1\ta.example\n" +
		"2024-03-25\t12:00:00\t-\t2001:db8::1\tGET\tcdn.example\t/café menu\t200\t-\ta.example\n" +
		"2024-03-25\t12:00:06\t9\t192.0.2.1\tPOST\tcdn.example\t/x\t200\t-\ta.example\n" +
		"2024-03-25\t12:00:07\t9\t192.0.2.1\tGET\tcdn.example\t/y\t404\t-\ta.example\n"},
	{"iis", trace.W3C, `#Software: Microsoft Internet Information Services 10.0
#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip cs-host sc-status sc-bytes
2024-03-25 12:00:05 GET /x q=1 192.0.2.1 a.example 200 1234
#Fields: date time c-ip cs-method cs-uri sc-status sc-bytes
2024-03-25 12:00:00 2001:db8::1 GET "a.example/café menu" 200 0
2024-03-25 12:00:06 192.0.2.1 POST /x 200 9
2024-03-25 12:00:07 192.0.2.1 GET /y 404 9
`},
	{"caddy", trace.JSON, `{"ts":1711368005.0,"request":{"remote_ip":"10.0.0.1","client_ip":"192.0.2.1","method":"GET","host":"a.example","uri":"/x?q=1","headers":{"Accept":["*/*"]}},"bytes_read":7,"size":1234,"status":200}
{"ts":"2024-03-25T12:00:00Z","request":{"remote_ip":"2001:db8::1","method":"GET","host":"A.example","uri":"/caf\u00e9 menu"},"size":0,"status":200}
{"ts":1711368006,"request":{"method":"POST","uri":"/x"},"size":9,"status":200}
{"time":1711368007,"request":"GET /y HTTP/1.1","body_sent_bytes":"9","status":"404"}
`},
	{"csv", trace.CSV, `Time,Client IP,Method,URL,Status,Size (bytes),Note
2024-03-25 12:00:05,192.0.2.1,GET,a.example/x?q=1,200,"1,234","two
lines, and ""quotes"""
3/25/2024 12:00 PM,2001:db8::1,GET, a.example/café menu ,200.0,,
,,,,,,
2024-03-25 12:00:06,192.0.2.1,POST,/x,200,9,
2024-03-25 12:00:07,192.0.2.1,GET,/y,404,9,
`},
	{"semicolons", trace.CSV, "URL;BYTES;DATE;TIME;CLIENT;METHOD;STATUS\na.example/x?q=1;1.234;25.03.2024;12:00:05;192.0.2.1;GET;200\n" +
		"a.example/café menu;0,0;25.03.24;12:00;2001:db8::1;GET;200\n/x;9;;;;POST;200\n/y;9;;;;GET;404\n"},
	{"tsv", trace.CSV, "# timestamp\tkey\tsize\tclient\tmethod\tstatus\n1711368005000\ta.example/x?q=1\t1234\t192.0.2.1\tGET\t200\n" +
		"1711368000000000\ta.example/café menu\t-\t2001:db8::1\tGET\t200\n1\t/x\t9\t\tPOST\t200\n2\t/y\t9\t\tGET\t404\n"},
}

func read(in io.Reader, cfg trace.Config) (requests []trace.Request, stats trace.Stats, err error) {
	r, err := trace.NewReader(in, cfg)
	if err != nil {
		return nil, stats, err
	}
	defer r.Close()
	for req, err := range trace.All(r) {
		if err != nil {
			return requests, r.Stats(), err
		}
		requests = append(requests, req)
	}
	return requests, r.Stats(), nil
}

func gzipped(s string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = io.WriteString(w, s) // a buffer never fails
	w.Close()
	return b.String()
}

func zstded(s string) string {
	w, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1))
	defer w.Close()
	return string(w.EncodeAll([]byte(s), nil))
}

func encoded(e encoding.Encoding) func(string) string {
	return func(s string) string {
		out, _ := e.NewEncoder().String(s)
		return out
	}
}

func TestEveryFormatReadsTheSameHoweverItWasSaved(t *testing.T) {
	utf16 := encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))
	savings := []struct {
		name    string
		save    func(string) string
		skipped int64
	}{
		{"clean", strings.Clone, 2},
		{"bom", func(s string) string { return "\ufeff" + s }, 2},
		{"crlf", strings.NewReplacer("\n", "\r\n").Replace, 2},
		{"cr", strings.NewReplacer("\n", "\r").Replace, 2},
		{"no final newline", strings.TrimSpace, 2},
		{"blank lines", strings.NewReplacer("\n", "\n \n\n").Replace, 2},
		{"comments", func(s string) string { return "# by URL and size\n" + s + "# the end\n" }, 2},
		{"title", func(s string) string { return "Requests by URL and time, March 2024\n\n" + s }, 3},
		{"utf-16", utf16, 2},
		{"utf-16be unmarked", encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)), 2},
		{"utf-16le unmarked", encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)), 2},
		{"utf-32", encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)), 2},
		{"gzip", gzipped, 2},
		{"gzip in two members", func(s string) string { return gzipped(s[:50]) + gzipped(s[50:]) }, 2},
		{"zstd of utf-16", func(s string) string { return zstded(utf16(s)) }, 2},
	}
	for _, sample := range samples {
		for _, saving := range savings {
			t.Run(sample.name+"/"+saving.name, func(t *testing.T) {
				got, stats, err := read(iotest.OneByteReader(strings.NewReader(saving.save(sample.text))), trace.Config{})
				if err != nil {
					t.Fatal(err)
				}
				if diff := cmp.Diff(want, got); diff != "" {
					t.Errorf("requests (-want +got):\n%s", diff)
				}
				if stats.Format != sample.format || stats.Skipped != saving.skipped {
					t.Errorf("stats = %+v, want format %s and %d skipped", stats, sample.format, saving.skipped)
				}
			})
		}
	}
}

func TestWhatACollectorPutsAroundALineIsIgnored(t *testing.T) {
	before := func(prefix string) func(string) string { return func(line string) string { return prefix + line } }
	for name, wrap := range map[string]func(line string) string{
		"timestamps": before("2024-03-25T12:00:09.123456789Z "),
		"kubelet":    before("2024-03-25T13:00:09.1+01:00 stdout F "),
		"kubectl":    before("[pod/web-1/nginx] "),
		"compose":    before("web-1  | 2024-03-25T12:00:09Z "),
		"syslog":     before("Mar  5 12:00:09 host.example (squid-1)[12]: "),
		"rsyslog":    before("2024-03-25T12:00:09.1+00:00 host nginx: "),
		"docker": func(line string) string {
			text, _ := json.Marshal(line) // a string never fails
			return `{"log":` + string(text) + `,"stream":"stdout","time":"2024-03-25T12:00:09Z"}` + "\n"
		},
	} {
		for _, sample := range samples {
			if sample.format == trace.W3C || sample.format == trace.CSV {
				continue
			}
			log := wrap("starting up\n")
			for line := range strings.Lines(sample.text) {
				log += wrap(line)
			}
			got, _, err := read(strings.NewReader(log), trace.Config{})
			if diff := cmp.Diff(want, got); err != nil || diff != "" {
				t.Errorf("%s in %s: error %v; requests (-want +got):\n%s", sample.name, name, err, diff)
			}
		}
	}
}

func TestOnlyAHostBeforeTheClientJoinsTheKey(t *testing.T) {
	for head, key := range map[string]string{
		"a.example:443 192.0.2.1 - -":           "a.example:443/x",
		"192.0.2.9:80 192.0.2.1 - ann":          "192.0.2.9:80/x",
		"[2001:db8::9]:80 192.0.2.1 - -":        "[2001:db8::9]:80/x",
		"a.example 192.0.2.1, 192.0.2.2 - -":    "a.example/x",
		"1711368009.25 192.0.2.1 - -":           "/x",
		"12:00:09 192.0.2.1 - -":                "/x",
		"Mon 2024-03-25 12:00:09 192.0.2.1 - -": "/x",
	} {
		got, _, err := read(strings.NewReader(head+` [25/Mar/2024:12:00:00 +0000] "GET /x" 200 1`), trace.Config{})
		if err != nil || got[0] != (trace.Request{Time: noon, Client: "192.0.2.1", Key: key, Size: 1}) {
			t.Errorf("%q: got %v, %v; want the key %q", head, got, err, key)
		}
	}
}

func TestCaddysOtherMessagesAreSkipped(t *testing.T) {
	const others = `{"level":"info","msg":"root certificate is trusted","path":"pki/root.crt"}
{"level":"warn","msg":"aborting","request":{"method":"GET","host":"a.example","uri":"/x"}}
`
	got, stats, err := read(strings.NewReader(others+samples[5].text+others), trace.Config{})
	if diff := cmp.Diff(want, got); err != nil || diff != "" || stats.Skipped != 6 {
		t.Errorf("error %v, stats %+v; requests (-want +got):\n%s", err, stats, diff)
	}
	if _, _, err := read(strings.NewReader(others), trace.Config{}); !errors.Is(err, trace.ErrEmpty) || !strings.Contains(err.Error(), "give one object size") {
		t.Errorf("a log with no size at all gave %v", err)
	}
}

func TestSkippedLinesAreCountedByReason(t *testing.T) {
	log := "Title\nurl,size,time\n/a,1,1\n/b,big,1\n\n/c,-4,1\n,1,1\n/d,1,soon\n/e,1\n/f,g,1,1\n/" + strings.Repeat("k", coopcache.MaxKeySize) + ",1,1\n"
	_, stats, err := read(strings.NewReader(log), trace.Config{})
	wantStats := trace.Stats{Format: trace.CSV, Requests: 1, Skipped: 8, Skips: []trace.Skip{
		{Reason: "text above the first record", Lines: 1, FirstLine: 1},
		{Reason: "size is not a whole number of bytes up to 1 TiB", Lines: 2, FirstLine: 4},
		{Reason: "no URL or key", Lines: 1, FirstLine: 7},
		{Reason: "time is unreadable", Lines: 1, FirstLine: 8},
		{Reason: "not in the log's format", Lines: 2, FirstLine: 9},
		{Reason: "key is over 16 KiB", Lines: 1, FirstLine: 11},
	}}
	if diff := cmp.Diff(wantStats, stats); err != nil || diff != "" {
		t.Errorf("error %v; stats (-want +got):\n%s", err, diff)
	}
}

func TestDateSpellingsGiveOneTime(t *testing.T) {
	for _, text := range []string{
		"1711368000", "1711368000,0", "1711368000000", "1711368000000000000", "1.711368e9", "1711368E+03",
		"2024-03-25T12:00:00Z", "2024-03-25t13:00:00+01", "2024-03-25 07:00:00 -0500", "2024/3/25 12:00", "20240325T120000Z",
		"2024-03-25 12:00:00 +0000 UTC", "25/Mar/2024:12:00:00", "25/03/2024 12:00:00", "3/25/24 12:00 pm", "25-Mar-24 12:00",
		"Mon, 25 Mar 2024 12:00:00 GMT", "Mon Mar 25 12:00:00 UTC 2024", "March 25th, 2024 12:00:00 PM", "25.3.2024 12:00:00,000",
		"20240325120000", "20240325 12:00:00",
	} {
		got, _, err := read(strings.NewReader("url\tsize\ttime\n/\t1\t"+text), trace.Config{})
		if err != nil || !got[0].Time.Equal(noon) {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, noon)
		}
	}
}

func TestSpreadsheetNumbersKeepTheirValue(t *testing.T) {
	for _, size := range []string{"1234000", "1,234,000", "1.234.000,00", "1 234 000", "12,34,000", "1234000.000", "1.234E+06"} {
		got, _, err := read(strings.NewReader("date;url;status;size\n45376,5;/;2E+02;"+size), trace.Config{})
		if err != nil || got[0] != (trace.Request{Time: noon, Key: "/", Size: 1_234_000}) {
			t.Errorf("%q: got %v, %v", size, got, err)
		}
	}
}

func TestOptionsSettleWhatTheLogLeavesOpen(t *testing.T) {
	for order, month := range map[trace.DateOrder]time.Month{trace.DayFirst: time.February, trace.MonthFirst: time.January} {
		got, _, err := read(strings.NewReader("key,date\nk,01/02/2024"), trace.Config{DateOrder: order, Size: 7})
		if err != nil || got[0].Time.Month() != month || got[0].Size != 7 {
			t.Errorf("%s: got %v, %v; want 7 bytes in %v", order, got, err, month)
		}
	}
}

func oracleRecord(id uint64, size uint32, next int64) string {
	b := binary.LittleEndian.AppendUint32(nil, uint32(noon.Unix()))
	b = binary.LittleEndian.AppendUint64(b, id)
	b = binary.LittleEndian.AppendUint32(b, size)
	return string(binary.LittleEndian.AppendUint64(b, uint64(next)))
}

func TestOpenReadsOracleGeneralFromAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "trace")
	if err := os.WriteFile(path, []byte(zstded(oracleRecord(7, 512, 2)+oracleRecord(7, 512, -1))), 0o600); err != nil {
		t.Fatal(err)
	}
	r, err := trace.Open(path, trace.Config{})
	if err != nil {
		t.Fatal(err)
	}
	if got, err := r.Next(); err != nil || got != (trace.Request{Time: noon, Key: "7", Size: 512}) {
		t.Errorf("Next = %v, %v", got, err)
	}
	if err := errors.Join(r.Close(), r.Close()); err != nil {
		t.Errorf("Close twice: %v", err)
	}
	if _, err := r.Next(); !errors.Is(err, coopcache.ErrClosed) {
		t.Errorf("Next after Close: %v", err)
	}
}

func TestBadInputNamesItsCause(t *testing.T) {
	squid := samples[0].text
	gz, zst := gzipped(strings.Repeat(squid, 100)), zstded(strings.Repeat(squid, 100))
	for _, tc := range []struct {
		name, text string
		cfg        trace.Config
		is         error
		says       string
	}{
		{name: "empty", is: trace.ErrEmpty, says: "no records"},
		{name: "header alone", text: "url,size\n", is: trace.ErrEmpty, says: "no records"},
		{name: "nothing usable", text: "url,size,status\n/,1,304\n", is: trace.ErrEmpty, says: "status is not 200: 1, first at line 2"},
		{name: "prose", text: "Dear reader,\nthis is no log.\n", is: trace.ErrFormat, says: `"Dear reader,"`},
		{name: "endless prose", text: strings.Repeat("x\n", 2000) + squid, is: trace.ErrFormat, says: "first 1000 lines"},
		{name: "another format", text: squid, cfg: trace.Config{Format: trace.W3C}, is: trace.ErrFormat, says: "the w3c format"},
		{name: "zip", text: "PK\x03\x04rest", is: trace.ErrDamaged, says: "zip"},
		{name: "no size", text: "url\n/a\n", is: trace.ErrFormat, says: `no column is clearly the size; read as csv, it has "url"`},
		{name: "ambiguous size", text: "url,size\n/a,1.000\n", is: trace.ErrFormat, says: "1 or 1000"},
		{name: "ambiguous date", text: "url,size,date\n/a,1,01/02/2024\n", is: trace.ErrFormat, says: "dmy or mdy"},
		{name: "ambiguous time", text: "url,size,time\n/a,1,45376.5\n", is: trace.ErrFormat, says: "spreadsheet's days"},
		{name: "open quote", text: "url,size\n\"/a,1\n/b,2\n", is: trace.ErrFormat, says: "line 2: a quoted cell"},
		{name: "long line", text: squid + strings.Repeat("x", trace.MaxLineSize+1), is: coopcache.ErrTooLarge, says: "line 5"},
		{name: "gzip header cut", text: gz[:5], is: trace.ErrDamaged, says: "gzip archive is truncated"},
		{name: "gzip cut", text: gz[:len(gz)-20], is: trace.ErrDamaged, says: "gzip archive is truncated"},
		{name: "gzip checksum", text: gz[:len(gz)-8] + "12345678", is: trace.ErrDamaged, says: "checksum"},
		{name: "zstd cut", text: zst[:len(zst)-9], is: trace.ErrDamaged, says: "zstd archive is truncated"},
		{name: "oracle cut", text: oracleRecord(1, 1, -1) + "abc", is: trace.ErrDamaged, says: "record 2 is truncated"},
		{name: "bad option", cfg: trace.Config{Format: "xml"}, is: coopcache.ErrConfig, says: `"xml"`},
	} {
		t.Run(tc.name, func(t *testing.T) {
			_, _, err := read(strings.NewReader(tc.text), tc.cfg)
			if !errors.Is(err, tc.is) || !strings.Contains(err.Error(), tc.says) {
				t.Errorf("got %v; want %v that says %q", err, tc.is, tc.says)
			}
		})
	}
}
