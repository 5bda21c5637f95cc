package trace_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
)

func keysAndSizes(requests []trace.Request) string {
	var list []string
	for _, req := range requests {
		list = append(list, fmt.Sprint(req.Key, " ", req.Size))
	}
	return strings.Join(list, ", ")
}

func TestValuesOverruleNames(t *testing.T) {
	for name, tc := range map[string]struct{ text, want string }{
		"a cache's status":        {"url,status,code,size\n/a,HIT,200,1\n/b,MISS,404,2\n", "/a 1"},
		"an id beside a URL":      {"id,target,size\n1,/a,1\n2,/a,1\n", "/a 1, /a 1"},
		"a request line as a URL": {"url,size\nGET /a HTTP/1.1,1\nPUT /b HTTP/1.1,2\n", "/a 1"},
		"a lost query":            {"url,path,size\n/a,/a?v=1,1\n", "/a?v=1 1"},
		"a machine's name":        {"host,ip,url,size\nweb1,::1,/a,1\nweb2,::1,/a,1\n", "/a 1, /a 1"},
		"blocks of two volumes":   {"ASU,LBA,size\n0,7,512\n1,7,512\n", "0/7 512, 1/7 512"},
		"kilobytes":               {"url,Size (KiB)\n/a,1.5\n", "/a 1536"},
		"objects of two buckets":  {"bucket,key,size\na,k,1\nb,k,2\n", "a/k 1, b/k 2"},
		"a row of totals":         {"size,url\n1,/a\n2,/b\n3,Summe\n", "/a 1, /b 2"},
		"a key named total":       {"key,size\na,1\ntotal,2\n", "a 1, total 2"},
		"full-width text":         {"url,method,size\n/a,ＧＥＴ,１２\n/b,GET,1\n", "/a 12, /b 1"},
		"another header":          {"url,size,age\n/a,1,9\nage,url,size\n9,/b,2\n", "/a 1, /b 2"},
		"a query first seen late": {strings.Repeat(`{"path":"/","status":404,"size":1}`+"\n", 1000) + `{"path":"/a","query":"v","status":200,"size":1}`, "/a?v 1"},
		"escapes":                 {`{"url":"\/\ud83d\ude00\u00e9\ud83d\x22","size":1}`, `/😀é\ud83d\x22 1`},
		"an array after comments": {"// export\n```json\n" + `[{"url":"/a","size":1},{"url":"/b","size":2}]`, "/a 1, /b 2"},
		"a record cut short":      {"{\n\"url\":\"/a\",\"size\":1}\n{\"url\":\"/b\n{\n\"url\":\"/c\",\"size\":3}", "/a 1, /c 3"},
		"a listing of a bucket": {`o b [25/Mar/2024:12:00:00 +0000] ::1 - 1 REST.GET.BUCKET - "GET /?list HTTP/1.1" 200 - 9 -` + "\n" +
			`o b [25/Mar/2024:12:00:00 +0000] ::1 - 1 REST.GET.OBJECT a "GET /a HTTP/1.1" 200 - 1 1`, "b/a 1"},
	} {
		if got := readText(tc.text, trace.Config{}); got.err != nil || keysAndSizes(got.requests) != tc.want {
			t.Errorf("%s: got %q with %s and %v; want %q", name, keysAndSizes(got.requests), got.fields, got.err, tc.want)
		}
	}
}

func TestAHostColumnOfClientsNamesStaysOutOfTheKey(t *testing.T) {
	l := layout{key: "<uri>", header: "host,time,method,url,status,size", line: "<machine>.isp.example,<iso>,<method>,<uri>,<status>,<size>"}
	log, want := l.write(exchanges(7, 200), "")
	for i := range want {
		want[i].Client = exchange{client: want[i].Client, path: "/"}.in("<machine>.isp.example")
	}
	readText(log, trace.Config{}).mustBe(t, want, `took "host", which holds`)
	readText(log, trace.Config{Columns: "client=host"}).mustBe(t, want, "")
}

func TestBackendsNamesStayOutOfTheKey(t *testing.T) {
	log, want := layout{key: "<uri>", line: combined + " <machine>.internal:8080"}.write(exchanges(9, 200), "")
	readText(log, trace.Config{}).mustBe(t, want, "left it out of the key")
}

func TestAWordBeforeTheClientJoinsTheKeyOnlyIfItChangesTheAnswer(t *testing.T) {
	list := exchanges(10, 200)
	short := layout{key: hosted, line: combined}
	for i := range list {
		list[i].host, _, _ = strings.Cut(list[i].host, ".")
	}
	log, want := short.write(list, "<host> ")
	readText(log, trace.Config{}).mustBe(t, want, "for the site")

	for _, prefix := range []string{"<machine> ", "id<unix> ", "<iso> ecs/web/<machine> "} {
		log, want = layoutNamed("combined").write(list, prefix)
		readText(log, trace.Config{}).mustBe(t, want, "left it out of the key")
	}
}

func TestSizesShowWhichColumnsArePartOfTheKey(t *testing.T) {
	const rest = `"time":"<iso>","ip":"<client>","method":"<method>","status":<status>,"size":<size>}`
	for _, l := range []layout{
		{key: hosted, line: `{"server":{"address":"<host>"},"url":"<uri>",` + rest, warns: `guessed that "server.address" is the host`},
		{key: hosted, line: `{"server_name":"all.example","host":"<host>","url":"<uri>",` + rest},
		{key: "<uri>", line: `{"path":"<path>","qs":"<query>",` + rest, warns: `guessed that "qs" is the query`},
		{key: "<uri>", line: `{"node":"<machine>.example","extra":"by=<machine>","url":"<uri>",` + rest},
		{key: "<uri>", line: `{"ref_domain":"<host>","url":"<uri>",` + rest},
		{key: "<uri>", line: `{"host":"<machine>.example","source_type":"file","url":"<uri>",` + rest, warns: "the machine that wrote the log"},
	} {
		t.Run(l.line[:30], func(t *testing.T) {
			log, want := l.write(exchanges(11, 1000), "")
			readText(log, trace.Config{}).mustBe(t, want, l.warns)
		})
	}
}

func TestARequestsNumberIsNoTotal(t *testing.T) {
	if got := readText("url,method,status,size,RequestCount\n/a,GET,200,1,7\n/b,GET,200,1,8\n", trace.Config{}); got.err != nil || got.warnings != "" {
		t.Errorf("got the warnings %q and %v", got.warnings, got.err)
	}
}

func TestFieldsNameTheColumnsThatWereUsed(t *testing.T) {
	log, _ := layoutNamed("filebeat with ecs").write(exchanges(8, 20), "")
	const want = "[key = url.path host = url.domain query = url.query method = http.request.method status = http.response.status_code " +
		"size = http.response.body.bytes client = source.ip time = @timestamp]"
	if got := readText(log, trace.Config{}).fields; got != want {
		t.Errorf("got %s", got)
	}
}

func TestDoubtsAreWarnings(t *testing.T) {
	const clf = `::1 - - [25/Mar/2024:12:00:00 +0000] "GET /a" 200 1` + "\n"
	for says, text := range map[string]string{
		"the requests have no method":                "url,status,size\n/a,200,1\n",
		"50% of the requests have no status":         `{"url":"/a","size":1,"status":200}` + "\n" + `{"url":"/b","size":1}`,
		`though "endpoint" holds URLs`:               "key,endpoint,size\nk7,/a,1\n",
		"as in key=webaddress":                       "Web Address,size\n/a,1\n",
		"two numbers follow the status":              strings.Repeat(clf, 1000) + strings.Replace(clf, "200 1", "200 31 1", 1),
		"around line 1050, cannot be read as common": strings.Repeat(clf, 1000) + strings.Repeat("{}\n", 50),
		`guessed that "id" is the key`:               "id,size\n7,1\n",
		`guessed that "length" is the size`:          "url,length\n/a,1\n",
		"75% of the lines were skipped (status":      "url,status,size\n/a,200,1\n" + strings.Repeat("/a,206,1\n", 3),
		"25% of the lines could not be read":         strings.Repeat(clf, 3) + "{}\n",
		"strip_query_terms off":                      "1711368005.000 1 ::1 TCP_MISS/200 1 GET http://a/b? - DIRECT/- -\n",
		`every request has the key "/a"`:             strings.Repeat(clf, 5),
		"have a size of 0 or none":                   "url,size\n/a,1\n" + strings.Repeat("/b,-\n", 20),
		"name no host, and the others do":            "url,size\n/a,1\nhttps://a.example/a,1\n",
		`"hits" may count many`:                      "url,hits,size\n/a,7,1\n/b,2,1\n",
		`the times in "time", such as "soon"`:        "url,size,time\n/a,1,soon\n",
		`times such as "Tag 3: früh" cannot be`:      `::1 - - [Tag 3: früh] "GET /a" 200 1`,
		"have a key that is not UTF-8":               "url,size\n/caf\xe9,1\n",
		"50% of the lines could not be read as c":    "url,method,size\n/a,GET,1\n/b,<b>GET</b>,1\n",
	} {
		if got := readText(text, trace.Config{}); got.err != nil || !strings.Contains(got.warnings, says) {
			t.Errorf("got the warnings %q and %v; want %q", got.warnings, got.err, says)
		}
	}
}

func TestARefusalListsWhatItSawAndWhatToDo(t *testing.T) {
	for _, tc := range []struct {
		text string
		cfg  trace.Config
		is   error
		says string
	}{
		{text: "wer,was,wieviel\nann,a.png,7\n", is: trace.ErrFormat, says: `it has "wer", "was", "wieviel"; name the columns`},
		{text: `{"from":"/a","to":"/b","size":1}`, is: trace.ErrFormat, says: `no column is clearly the URL or key; read as json, it has "from", "to", "size"`},
		{text: `{"url":"/a","request_length":1,"out":2}`, is: trace.ErrFormat, says: "as in size=NAME; only if none does, give one object size"},
		{text: "/a,1\n/b,2\n", is: trace.ErrFormat, says: "name the columns by number"},
		{text: "9 1 70\n3 2 80\n7 1 70\n", is: trace.ErrFormat, says: "name the columns by number"},
		{text: `::1 - - [25/Mar/2024:12:00:00 +0000] "GET /a" 200 0.003 70`, is: trace.ErrFormat, says: "give the server's log format"},
		{text: "url,size\n/a,1\n", cfg: trace.Config{Columns: "size=out"}, is: trace.ErrFormat, says: `no column "out" for the size; read as csv, it has "url", "size"`},
		{text: "/a,1\n", cfg: trace.Config{Columns: "key=1,size=3"}, is: trace.ErrFormat, says: `no column "3"`},
		{text: "/a 1\n", cfg: trace.Config{LogFormat: "$uri|$bytes_sent"}, is: trace.ErrFormat, says: "fits the log format"},
		{text: `a.example ::1 - "GET /" 1`, cfg: trace.Config{LogFormat: `$remote_addr - "$request" $bytes_sent`}, is: trace.ErrFormat, says: "fits the log format"},
		{text: gzipped(gzipped(gzipped(gzipped(gzipped("url,size\n/a,1\n"))))), is: trace.ErrFormat, says: "compressions more than 4"},
		{text: zipped(map[string]string{"[Content_Types].xml": ""}), is: trace.ErrFormat, says: "export it as CSV"},
		{text: "PAR1\x15\x04", is: trace.ErrFormat, says: "Parquet"},
		{text: "\x01\x02\x03", is: trace.ErrFormat, says: "neither text"},
		{text: lcsTrace(9, 24), is: trace.ErrFormat, says: "lcs version 9"},
		{cfg: trace.Config{Columns: "colour=2"}, is: coopcache.ErrConfig, says: "FIELD is one of key"},
		{cfg: trace.Config{Columns: "key=2,size=2"}, is: coopcache.ErrConfig, says: "for two fields"},
		{cfg: trace.Config{LogFormat: " - [] "}, is: coopcache.ErrConfig, says: "single quotes"},
		{cfg: trace.Config{LogFormat: "$status$bytes_sent"}, is: coopcache.ErrConfig, says: "cannot be told apart"},
		{cfg: trace.Config{Sample: 2}, is: coopcache.ErrConfig, says: "a sample of 2"},
	} {
		if got := readText(tc.text, tc.cfg); !errors.Is(got.err, tc.is) || !strings.Contains(got.err.Error(), tc.says) {
			t.Errorf("%.40q: got %v; want %v that says %q", tc.text, got.err, tc.is, tc.says)
		}
	}
}

func TestALaterDateSettlesTheOrderOfEarlierOnes(t *testing.T) {
	got := readText("url,size,date\n/a,1,01/02/2024\n/a,1,13/02/2024\n", trace.Config{})
	if got.err != nil || got.requests[0].Time.Day() != 1 {
		t.Errorf("got %v, %v", got.requests, got.err)
	}
}

func TestIgnoredTimesAreNotEvenRead(t *testing.T) {
	for _, text := range []string{"url,size,date\n7,1,01/02/2024\n", `- - - [01/02/2024 12:00] "GET 7" 200 1`, oracleRecord(7, 1, -1)} {
		if got := readText(text, trace.Config{IgnoreTimes: true}); got.err != nil || got.requests[0] != (trace.Request{Key: "7", Size: 1}) {
			t.Errorf("%q: got %v, %v", text, got.requests, got.err)
		}
	}
}
