package trace_test

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache/sim/trace"
)

// An exchange is one request and its answer, which a layout writes as a line.
type exchange struct {
	time                              time.Time
	client, method, host, path, query string
	status, size                      int
}

func exchanges(seed uint64, n int) []exchange {
	r := rand.New(rand.NewPCG(seed, 1))
	list, now := make([]exchange, n), noon
	for i := range list {
		object := r.IntN(40)
		now = now.Add(time.Duration(r.IntN(3)) * time.Second)
		list[i] = exchange{
			time: now, client: fmt.Sprintf("198.51.100.%d", r.IntN(30)), method: "GET", host: fmt.Sprintf("site%d.example", object%3),
			path: fmt.Sprintf("/files/%d.png", object/6), status: 200, size: 700 + 131*object,
		}
		if object%2 == 1 {
			list[i].query = fmt.Sprintf("v=%d", object)
		}
		switch r.IntN(12) {
		case 0:
			list[i].method = "POST"
		case 1:
			list[i].status = 404
		}
	}
	return list
}

func (e exchange) uri() string { return strings.TrimSuffix(e.path+"?"+e.query, "?") }

// in fills the names in angle brackets of a line's pattern.
func (e exchange) in(pattern string) string {
	return strings.NewReplacer(
		"<client>", e.client, "<method>", e.method, "<host>", e.host, "<path>", e.path, "<query>", e.query, "<uri>", e.uri(),
		"<bare>", e.path[1:], "<request>", e.method+" "+e.uri()+" HTTP/1.1", "<status>", strconv.Itoa(e.status), "<size>", strconv.Itoa(e.size),
		"<clf>", e.time.Format("02/Jan/2006:15:04:05 -0700"), "<iso>", e.time.Format("2006-01-02T15:04:05.000Z"),
		"<date>", e.time.Format(time.DateOnly), "<clock>", e.time.Format(time.TimeOnly), "<unix>", strconv.FormatInt(e.time.Unix(), 10),
		"<haproxy>", e.time.Format("02/Jan/2006:15:04:05.000"), "<machine>", "web"+e.client[len(e.client)-1:],
	).Replace(pattern)
}

type layout struct {
	name         string
	format       trace.Format
	key          string // the pattern of the key that must be read
	header, line string
	cfg          trace.Config
	warns        string
}

const (
	combined = `<client> - - [<clf>] "<request>" <status> <size> "http://other.example/" "Agent/1 (a, b)"`
	caddy    = `{"level":"info","ts":<unix>.0,"logger":"http.log.access","msg":"handled request","request":{"remote_ip":"10.0.0.1","remote_port":"5","client_ip":"<client>",` +
		`"proto":"HTTP/2.0","method":"<method>","host":"<host>","uri":"<uri>","headers":{"Content-Length":["9"],"User-Agent":["Agent/1"]},"tls":{"server_name":"x.example"}},` +
		`"bytes_read":9,"user_id":"","duration":0.01,"size":<size>,"status":<status>,"resp_headers":{"Content-Length":["1"],"Date":["Mon, 01 Jan 2001 00:00:00 GMT"]}}`
	envoyTail = `7 <size> 3 2 "<client>, 10.0.0.2" "Agent/1" "id" "<host>" "10.0.0.5:80"`
	hosted    = "<host><uri>"
	absolute  = "https://<host><uri>"
)

func quoted(line string) string { return strings.ReplaceAll(line, `"`, `\"`) }

var layouts = []layout{
	{name: "combined", format: trace.Common, key: "<uri>", line: combined},
	{name: "host first", format: trace.Common, key: hosted, line: "<host> " + combined},
	{name: "host, client and user", format: trace.Common, key: hosted, line: `<host> <client> - [<clf>] "<request>" <status> <size>`},
	{name: "host after client", format: trace.Common, key: hosted, line: `<client> <host> - [<clf>] "<request>" <status> <size>`},
	{name: "host after time", format: trace.Common, key: hosted, line: `<client> - - [<clf>] "<host>" "<request>" <status> <size>`},
	{name: "host last", format: trace.Common, key: hosted, line: combined + ` "-" <host>`, warns: "field 5 after the status"},
	{name: "host under a label", format: trace.Common, key: hosted, line: combined + ` rt= upstream=a.example host="<host>"`},
	{name: "two numbers", format: trace.Common, key: "<uri>", line: `<client> - - [<clf>] "<request>" <status> <size> 31`, warns: "two numbers"},
	{name: "forwarded list", format: trace.Common, key: "<uri>", line: `"<client>, 10.0.0.1, 10.0.0.2" - - [<clf>] 2467 "<request>" <status> <size>`},
	{name: "ingress-nginx", format: trace.Common, key: "<uri>", line: combined + " 80 0.001 [default-web-80] [] 10.0.0.5:80 12 0.001 200 abc"},
	{name: "squid", format: trace.Squid, key: absolute, line: "<unix>.000  5 <client> TCP_MISS/<status> <size> <method> https://<host><uri> - DIRECT/- -"},
	{name: "envoy", format: trace.Envoy, key: hosted, line: `[<iso>] "<request>" <status> - ` + envoyTail},
	{name: "istio", format: trace.Envoy, key: hosted, line: `[<iso>] "<request>" <status> - via_upstream - "-" ` + envoyTail + " inbound|80|| - - - default"},
	{name: "haproxy", format: trace.HAProxy, key: "<uri>", line: `<client>:4000 [<haproxy>] in~ out/s1 0/0/1/2/3 <status> <size> - - ---- 1/1/0/0/0 0/0 "<request>"`},
	{name: "haproxy with captures", format: trace.HAProxy, key: hosted,
		line: `<client>:4000 [<haproxy>] in out/s1 0/0/-1/2/+3 <status> +<size> - - ---- 1/1/0/0/0 0/0 {Agent/1 (a)|<host>} {} "<method> https://<host><uri> HTTP/2.0"`},
	{name: "haproxy's httpslog", format: trace.HAProxy, key: hosted,
		line: `<client>:4000 [<haproxy>] in~ out/s1 0/0/1/2/3 <status> <size> - - ---- 1/1/0/0/0 0/0 "<request>" 0/0/0/0/0 <host>/TLSv1.3/TLS_AES_256_GCM_SHA384`},
	{name: "host after a colon", format: trace.Common, key: hosted, line: combined + ` host:<host> rt:0.1`},
	{name: "host in brackets", format: trace.Common, key: hosted, line: combined + ` [<host>]`, warns: "field 4 after the status"},
	{name: "nginx's $hostname", format: trace.Custom, key: "<uri>", line: `<machine> <client> [<clf>] "<request>" <status> <size>`,
		cfg: trace.Config{LogFormat: `$hostname $remote_addr [$time_local] "$request" $status $bytes_sent`}},
	{name: "apache's first and last status", format: trace.Custom, key: "<uri>", line: `<client> [<clf>] "<request>" 200 <status> <size>`,
		cfg: trace.Config{LogFormat: `%h %t "%r" %s %>s %b`}},
	{name: "bytes in, out and in all", format: trace.CSV, key: "<uri>", header: "time,ip,method,url,status,bytes,bytes_in,bytes_out",
		line: "<iso>,<client>,<method>,<uri>,<status>,9<size>,80,<size>"},
	{name: "alb", format: trace.ELB, key: absolute, line: `h2 <iso> app/a/1 <client>:4000 10.0.0.5:80 0.000 0.001 0.000 <status> 200 80 <size> "<method> https://<host><uri> HTTP/2.0" "Agent/1" - -`},
	{name: "classic elb", format: trace.ELB, key: absolute, line: `<iso> a <client>:4000 10.0.0.5:80 0.000 -1 0.000 <status> 200 0 <size> "<method> https://<host><uri> HTTP/1.1" "Agent/1" - -`},
	{name: "s3", format: trace.S3, key: hosted, line: `0a1b <host> [<clf>] <client> - 3E57 REST.<method>.OBJECT <bare> "<request>" <status> - <size> 99999 7 6 "-" "Agent/1" -`},
	{name: "cloudfront", format: trace.W3C, key: hosted, header: "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-host-header cs-bytes",
		line: "<date>\t<clock>\t<size>\t<client>\t<method>\td1.cdn.example\t<path>\t<status>\t<query>\t<host>\t80"},
	{name: "cloudfront real-time", format: trace.CloudFrontRealTime, key: hosted, line: "<unix>.000\t<client>\t10.0.0.9\t0.001\t<status>\t<size>\t<method>\thttps\t<host>\t<uri>\t80\tEDGE"},
	{name: "caddy", format: trace.JSON, key: hosted, line: caddy},
	{name: "caddy's console", format: trace.JSON, key: hosted, line: "<date> <clock>.000\t\x1b[34mINFO\x1b[0m\thandled request\t" +
		`{"request": {"remote_ip": "<client>", "method": "<method>", "host": "<host>", "uri": "<uri>"}, "size": <size>, "status": <status>}`},
	{name: "nginx json", format: trace.JSON, key: hosted,
		line: `{"time_local":"<clf>","time":"0.<size>","remote_addr":"<client>","host":"<host>","uri":"/index.php","args":"p=<path>","request":"<request>","status":"<status>","content_length":"5","body_bytes_sent":"<size>","agent":"\x22"}`},
	{name: "traefik", format: trace.JSON, key: hosted,
		line: `{"ClientHost":"<client>","DownstreamContentSize":<size>,"DownstreamStatus":<status>,"OriginContentSize":1,"OriginStatus":0,"RequestContentSize":0,"RequestHost":"<host>","RequestMethod":"<method>","RequestPath":"<uri>","StartUTC":"<iso>","msg":""}`},
	{name: "cloudflare", format: trace.JSON, key: hosted,
		line: `{"ClientIP":"<client>","ClientRequestBytes":9,"ClientRequestHost":"<host>","ClientRequestMethod":"<method>","ClientRequestPath":"<path>","ClientRequestURI":"<uri>","EdgeResponseBytes":<size>,"EdgeResponseStatus":<status>,"EdgeStartTimestamp":<unix>000000000}`},
	{name: "akamai", format: trace.JSON, key: hosted,
		line: `{"reqId":"1f","reqTimeSec":"<unix>.000","bytes":"<size>","cliIP":"<client>","statusCode":"<status>","reqHost":"<host>","reqMethod":"<method>","reqPath":"<bare>","queryStr":"<query>","totalBytes":"1"}`},
	{name: "google", format: trace.JSON, key: absolute,
		line: `{"httpRequest":{"requestMethod":"<method>","requestUrl":"https://<host><uri>","requestSize":"8","status":<status>,"responseSize":"<size>","remoteIp":"<client>","serverIp":"10.0.0.1"},"timestamp":"<iso>"}`},
	{name: "azure gateway", format: trace.JSON, key: hosted,
		line: `{"timeStamp":"<iso>","resourceId":"/SUBSCRIPTIONS/1","operationName":"Access","properties":{"clientIP":"<client>","httpMethod":"<method>","originalRequestUriWithArgs":"\<uri>","requestUri":"\/x","httpStatus":<status>,"receivedBytes":1,"sentBytes":<size>,"serverStatus":"200","originalHost":"<host>","host":"pool.example"}}`},
	{name: "filebeat with ecs", format: trace.JSON, key: hosted,
		line: `{"@timestamp":"<iso>","host":{"name":"<machine>.example"},"log":{"file":{"path":"/srv/a"}},"destination":{"ip":"10.0.0.1"},"source":{"ip":"<client>"},"url":{"domain":"<host>","path":"<path>","query":"<query>"},"http":{"request":{"method":"<method>","body":{"bytes":1}},"response":{"status_code":<status>,"body":{"bytes":<size>}}}}`},
	{name: "logstash", format: trace.JSON, key: "<uri>", warns: "the machine that wrote the log",
		line: `{"@timestamp":"2030-01-01T00:00:00Z","path":"/var/log/httpd/a","host":"<machine>.example","clientip":"<client>","verb":"<method>","request":"<uri>","httpversion":"1.1","response":"<status>","bytes":"<size>","timestamp":"<clf>"}`},
	{name: "fluentd", format: trace.JSON, key: "<uri>", line: `{"time":<unix>,"host":"<client>","user":null,"method":"<method>","path":"<uri>","code":<status>,"size":<size>}`},
	{name: "unknown names", format: trace.JSON, key: "<uri>", warns: `guessed that "pfad" is the key`,
		line: `{"id":"<unix>","wann":"<iso>","wer":"<client>","art":"<method>","pfad":"<uri>","referer":"http://a/","status":"info","ergebnis":<status>,"out_bytes":<size>,"received_bytes":1}`},
	{name: "filebeat around a line", format: trace.Common, key: "<uri>", line: `{"@timestamp":"<iso>","id":"7","log":{"file":{"path":"/srv/a"}},"message":"` + quoted(combined) + `"}`},
	{name: "docker around caddy", format: trace.JSON, key: hosted, line: `{"log":"` + quoted(caddy) + `\n","stream":"stdout","time":"2030-01-01T00:00:00Z"}`},
	{name: "a wrapper's time", format: trace.JSON, key: "<uri>", line: `{"timestamp":<unix>000,"message":"` + quoted(`{"ip":"<client>","req":"<request>","status":<status>,"size":<size>}`) + `"}`},
	{name: "ltsv", format: trace.LTSV, key: hosted, line: "time:[<clf>]\thost:<client>\tvhost:<host>\treq:<request>\tstatus:<status>\tsize:<size>\treqtime:0.1"},
	{name: "logfmt", format: trace.Logfmt, key: hosted, line: `<iso> heroku[router]: at=info method=<method> path="<uri>" host=<host> fwd="<client>" status=<status> bytes=<size>`},
	{name: "a table whose host is the client", format: trace.CSV, key: "<uri>", header: "host\tlogname\ttime\tmethod\turl\tresponse\tbytes\treferer",
		line: "<client>\t-\t<unix>\t<method>\t<uri>\t<status>\t<size>"},
	{name: "a table whose host is the site", format: trace.CSV, key: hosted, header: "time,ip,host,method,path,status,bytes", line: "<iso>,<client>,<host>,<method>,<uri>,<status>,<size>"},
	{name: "a table that wraps a line", format: trace.Common, key: "<uri>", header: "timestamp,message", line: `<unix>,"` + strings.ReplaceAll(combined, `"`, `""`) + `"`},
	{name: "columns by name", format: trace.CSV, key: "<uri>", cfg: trace.Config{Columns: "key=Ziel, size=n, host=-, status=s"},
		header: "when;who;host;how;ZIEL;url;s;size;n", line: "<iso>;<client>;<host>;<method>;<uri>;/x;<status>;1;<size>"},
	{name: "columns by number", format: trace.CSV, key: hosted, cfg: trace.Config{Columns: "host=3,key=5,status=6,size=7"}, line: "<iso> <client> <host> <method> <uri> <status> <size>"},
	{name: "columns by number under a header", format: trace.CSV, key: "<uri>", cfg: trace.Config{Columns: "key=3,status=4,size=5"},
		header: "a,b,c,d,e", line: "<iso>,<client>,<request>,<status>,<size>"},
	{name: "columns by path", format: trace.JSON, key: "<uri>", cfg: trace.Config{Columns: "size=upstream.n"},
		line: `{"ts":<unix>,"ip":"<client>","req":"<request>","status":<status>,"size":1,"upstream":{"n":<size>}}`},
	{name: "nginx's format", format: trace.Custom, key: hosted,
		cfg:  trace.Config{LogFormat: `$time_local $http_x_forwarded_for $request_method $scheme://$host$uri$is_args$args $upstream_status ${status} $request_length $body_bytes_sent "$http_user_agent"`},
		line: `<clf> <client>, 10.0.0.1 <method> https://<host><uri> 502, 200 <status> 80 <size> "a \" b"`},
	{name: "nginx's directive", format: trace.Custom, key: hosted,
		cfg:  trace.Config{LogFormat: "log_format main '$remote_addr|$msec|'\n   '$host|\"$request\"|$content_length|$status|$bytes_sent';"},
		line: `<client>|<unix>.000|<host>|"<request>"|5|<status>|<size>`},
	{name: "apache's directive", format: trace.Custom, key: hosted,
		cfg:  trace.Config{LogFormat: `LogFormat "%h %{Host}i %t \"%m %U%q\" %>s %I %O 100%% %D" mine`},
		line: `<client> <host> [<clf>] "<method> <uri>" <status> 80 <size> 100% 12`},
	{name: "tomcat's pattern", format: trace.Custom, key: "<uri>", cfg: trace.Config{LogFormat: `%a %{%Y-%m-%d %H:%M:%S}t %r %s %b`},
		line: `<client> <date> <clock> <request> <status> <size>`},
	{name: "an empty protocol", format: trace.Custom, key: "<uri>", cfg: trace.Config{LogFormat: `%h %t %r %s %b`}, line: `<client> [<clf>] <method> <uri>  <status> <size>`},
}

// write returns the log of some exchanges, and the requests in it.
func (l layout) write(list []exchange, prefix string) (log string, usable []trace.Request) {
	var b strings.Builder
	if l.header != "" {
		b.WriteString(l.header + "\n")
	}
	for _, e := range list {
		if l.key == "<uri>" { // the log of one site, where a URL has one size
			e.size = 700 + 131*int(crc32.ChecksumIEEE([]byte(e.uri()))%64)
		}
		b.WriteString(e.in(prefix+l.line) + "\n")
		if e.method == "GET" && e.status == 200 {
			usable = append(usable, trace.Request{Time: e.time, Client: e.client, Key: e.in(l.key), Size: int64(e.size)})
		}
	}
	return b.String(), usable
}

func layoutNamed(name string) layout {
	for _, l := range layouts {
		if l.name == name {
			return l
		}
	}
	panic("no layout " + name)
}

// An outcome is all that a reader gave.
type outcome struct {
	requests []trace.Request
	stats    trace.Stats
	fields   string
	warnings string
	err      error
}

func drain(r *trace.Reader, err error) (o outcome) {
	if err != nil {
		return outcome{err: err}
	}
	defer r.Close()
	for req, err := range trace.All(r) {
		if o.err = err; err == nil {
			o.requests = append(o.requests, req)
		}
	}
	o.stats, o.fields, o.warnings = r.Stats(), fmt.Sprint(r.Fields()), strings.Join(r.Warnings(), "\n")
	return o
}

func readText(text string, cfg trace.Config) outcome {
	return drain(trace.NewReader(strings.NewReader(text), cfg))
}

func (o outcome) mustBe(t *testing.T, want []trace.Request, warns string) {
	t.Helper()
	if o.err != nil {
		t.Fatal(o.err)
	}
	if !cmp.Equal(want, o.requests) {
		t.Fatalf("read %d of %d requests as %s with %s (-want +got):\n%.1500s", len(o.requests), len(want), o.stats.Format, o.fields, cmp.Diff(want, o.requests))
	}
	if !strings.Contains(o.warnings, warns) || warns == "" && o.warnings != "" {
		t.Errorf("the warnings are %q; want %q", o.warnings, warns)
	}
}

func TestEveryLayoutGivesTheRequestsThatWereLogged(t *testing.T) {
	for i, l := range layouts {
		t.Run(l.name, func(t *testing.T) {
			for _, lines := range []int{12, 1100} { // fewer than the sample, and more
				log, want := l.write(exchanges(uint64(i), lines), "")
				got := readText(log, l.cfg)
				if got.mustBe(t, want, l.warns); got.stats.Format != l.format {
					t.Errorf("the format is %s; want %s", got.stats.Format, l.format)
				}
			}
		})
	}
}

func TestPrefixesAreTakenOffEveryFormatOfLines(t *testing.T) {
	for _, prefix := range []string{
		"<190>Mar 25 12:00:00 web1 nginx: ", "<190>Mar  5 12:00:00 nginx: ", "<134><iso> cache-1 name[12]: ", "Mar 25 12:00:00 10.0.0.1 haproxy[7]: ",
		`88 <134>1 <iso> web1 nginx 12 - [meta a="b\]"] `, "<134>1 <iso> web1 nginx - - - ", "<iso> stdout F ", "\x1b[36mweb_1  |\x1b[0m ", "web-1  | ",
		"access.log:", "/var/log/nginx/access.log.2.gz:", "access_log-20240325:17:", "17:", "logs/a.log:<iso> stdout F ",
	} {
		for _, name := range []string{"host first", "combined", "squid", "envoy", "haproxy", "s3", "alb", "ltsv", "caddy", "filebeat around a line", "nginx's directive"} {
			t.Run(name+" after "+prefix, func(t *testing.T) {
				l := layoutNamed(name)
				log, want := l.write(exchanges(1, 12), prefix)
				readText(log, l.cfg).mustBe(t, want, "")
			})
		}
	}
}

func TestGrepMayNameAnyFile(t *testing.T) {
	log, want := layoutNamed("host first").write(exchanges(1, 12), "<machine>:")
	readText(log, trace.Config{}).mustBe(t, want, "")
}

func TestAHostOrAnAddressIsNotTakenForAFileName(t *testing.T) {
	for head, key := range map[string]string{"blog.log:443 ::1": "blog.log:443/x", "2001:db8::1": "/x", "a.json:80 192.0.2.1": "a.json:80/x"} {
		got := readText(head+` - - [25/Mar/2024:12:00:00 +0000] "GET /x" 200 1`, trace.Config{})
		got.mustBe(t, []trace.Request{{Time: noon, Client: head[strings.IndexByte(head, ' ')+1:], Key: key, Size: 1}}, "")
	}
}

func TestJSONDocumentsAreReadARecordAtATime(t *testing.T) {
	log, want := layoutNamed("caddy").write(exchanges(2, 2500), "") // as an array, a line over the limit
	array := "[" + strings.ReplaceAll(strings.TrimSpace(log), "\n", ",") + "]"
	indent := func(text string) string {
		out, err := json.MarshalIndent(json.RawMessage(text), "", "  ")
		if err != nil {
			t.Fatal(err)
		}
		return string(out) + "\n"
	}
	var indented strings.Builder
	for line := range strings.Lines(log) {
		indented.WriteString(indent(line))
	}
	for name, text := range map[string]string{
		"array": array, "indented array": "\ufeff" + indent(array), "indented objects": indented.String(),
		"objects that touch": strings.ReplaceAll(log, "\n", ""), "records": `{"records":` + array + "}",
		"search hits": indent(`{"took":1,"_shards":{"total":1},"hits":{"total":{"value":9},"hits":` + array + `},"more":{"a":"]"}}`),
	} {
		t.Run(name, func(t *testing.T) { readText(text, trace.Config{}).mustBe(t, want, "") })
	}
}

func TestTracesOfResearchAreRead(t *testing.T) {
	at := func(second int64, client, key string, size int64) trace.Request {
		return trace.Request{Time: time.Unix(second, 0).UTC(), Client: client, Key: key, Size: size}
	}
	for name, tc := range map[string]struct {
		text  string
		want  []trace.Request
		warns string
	}{
		"twitter": {"40000,a:1,3,70,c9,gets,0\n40001,a:2,3,80,c9,set,60\n40002,a:2,3,80,c8,get,0\n", []trace.Request{at(40000, "c9", "a:1", 70), at(40002, "c8", "a:2", 80)}, "no status"},
		"meta's key-value": {"op_time,key,key_size,op,op_count,size\n5,k,9,GET_LEASE,2,70\n6,k,9,SET,1,70\n",
			[]trace.Request{at(5, "", "k", 70), at(5, "", "k", 70)}, "no status"},
		"meta's cdn":  {"timestamp,cacheKey,OpType,objectSize,responseSize\n1700000000000,k,1,70,9\n", []trace.Request{at(1700000000, "", "k", 70)}, "no method"},
		"wikimedia":   {"relative_unix\thashed_host_path_query\tresponse_size\ttime_firstbyte\n40000\t-17\t70\t2.8E-4\n", []trace.Request{at(40000, "", "-17", 70)}, "no method"},
		"libcachesim": {"# time, object, size, next_access_vtime\n0, 17, 70, -1\n", []trace.Request{at(0, "", "17", 70)}, "no method"},
		"blocks":      {"version,time,op,size,lbn\n1,5,2a,512,17\n", []trace.Request{at(5, "", "17", 512)}, "no method"},
		"webcachesim": {"1 17 70\n2 18 80\n2 17 70\n", []trace.Request{at(1, "", "17", 70), at(2, "", "18", 80), at(2, "", "17", 70)}, "nothing names the columns"},
		"bunny":       {"HIT|200|1700000000000|70|4|192.0.2.1|http://r/|https://a/b|DE|Agent|1f|DE\n", []trace.Request{at(1700000000, "192.0.2.1", "https://a/b", 70)}, "no method"},
	} {
		t.Run(name, func(t *testing.T) { readText(tc.text, trace.Config{}).mustBe(t, tc.want, tc.warns) })
	}
}

// The samples are one list of requests in many layouts. They are not in the repository.
func TestSamplesBesideTheRepositoryHaveTheirKnownCounts(t *testing.T) {
	dir := filepath.Join("..", "..", "..", "shared", "field", "logs")
	table, err := os.ReadFile(filepath.Join(dir, "expected.tsv"))
	if err != nil {
		t.Skip(err)
	}
	for _, row := range strings.Split(strings.TrimSpace(string(table)), "\n")[1:] {
		file, want, _ := strings.Cut(row, "\t")
		got := drain(trace.Open(filepath.Join(dir, file), trace.Config{}))
		sizes, bytes := map[string]int64{}, int64(0)
		for _, req := range got.requests {
			if _, seen := sizes[req.Key]; !seen {
				sizes[req.Key] = req.Size
			}
			bytes += sizes[req.Key]
		}
		if counts := fmt.Sprintf("%d\t%d\t%d", len(got.requests), len(sizes), bytes); got.err != nil || counts != want {
			t.Errorf("%s: got %q and %v; want %q", file, counts, got.err, want)
		}
	}
}
