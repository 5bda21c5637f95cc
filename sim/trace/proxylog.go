package trace

import (
	"cmp"
	"strings"
)

var envoyPlaces = places{fieldKey: "the request line", fieldMethod: "the request line", fieldHost: ":AUTHORITY", fieldStatus: "RESPONSE_CODE",
	fieldSize: "BYTES_SENT", fieldClient: "X-FORWARDED-FOR", fieldTime: "START_TIME"}

// parseEnvoy reads Envoy's default, and Istio's, which has more details after the flags:
//
//	[time] "request" status flags received sent duration upstream-time "forwarded-for" "agent" "id" "authority" "upstream"
func parseEnvoy(text string, rec *record) error {
	const mostDetails = 4
	var l serverLine
	if !l.cut(text) || l.middle != "" {
		return skipMalformed
	}
	flags, rest := cutField(l.tail)
	if flags == "" || isDigit(flags[0]) {
		return skipMalformed
	}
	var word string
	for details := 0; !allDigits(word); details++ {
		if word, rest = cutToken(rest); details > mostDetails {
			return skipMalformed
		}
	}
	var f [7]string // from the bytes sent to the authority
	for i := range f {
		if i >= 3 && !strings.HasPrefix(rest, `"`) {
			return skipMalformed
		}
		f[i], rest = cutToken(rest)
	}
	if !allDigits(f[0]) {
		return skipMalformed
	}
	l.fill(rec, f[0])
	rec.set(fieldClient, f[3])
	rec.set(fieldHost, f[6])
	return nil
}

var s3Places = places{fieldKey: "Request-URI", fieldMethod: "Request-URI", fieldHost: "Bucket", fieldStatus: "HTTP status",
	fieldSize: "Bytes Sent", fieldClient: "Remote IP", fieldTime: "Time"}

// parseS3 reads: owner bucket [time] client requester id operation key "request" status error sent.
func parseS3(text string, rec *record) error {
	var l serverLine
	if !l.cut(text) {
		return skipMalformed
	}
	operation := nthField(l.middle, 3, cutField)
	if !strings.HasPrefix(operation, "REST.") && !strings.HasPrefix(operation, "WEBSITE.") {
		return skipMalformed
	}
	if strings.Contains(operation, ".GET.") && !strings.HasSuffix(operation, ".OBJECT") && l.status == "200" {
		rec.notObject = true // a listing, or a bucket's settings
	}
	l.fill(rec, nthField(l.tail, 1, cutField))
	rec.set(fieldHost, nthField(l.head, 1, cutField))
	rec.set(fieldClient, nthField(l.middle, 0, cutField))
	return nil
}

var elbPlaces = places{fieldKey: "request", fieldMethod: "request", fieldStatus: "elb_status_code",
	fieldSize: "sent_bytes", fieldClient: "client:port", fieldTime: "time"}

// parseELB reads: [type] time balancer client target three-durations status target-status received sent "request".
func parseELB(text string, rec *record) error {
	if kind, rest := cutField(text); kind != "" && isLetter(kind[0]) {
		text = rest
	}
	var f [11]string
	for i := range f {
		f[i], text = cutField(text)
	}
	if !strings.HasPrefix(text, `"`) || !strings.HasSuffix(f[0], "Z") || !isNumber(f[4]) || !allDigits(f[9]) || !allDigits(f[10]) {
		return skipMalformed
	}
	request, _ := cutToken(text)
	rec.set(fieldTime, f[0])
	rec.set(fieldClient, withoutPort(f[2]))
	rec.set(fieldStatus, f[7])
	rec.set(fieldSize, f[10])
	rec.set(fieldRequestLine, request)
	return nil
}

// withoutPort is for formats that always write a port, and no brackets around an IPv6 address.
func withoutPort(address string) string {
	return strings.Trim(address[:max(strings.LastIndexByte(address, ':'), 0)], "[]")
}

var haproxyPlaces = places{fieldKey: "http_request", fieldMethod: "http_request", fieldHost: "a captured header or ssl_fc_sni", fieldStatus: "status_code",
	fieldSize: "bytes_read", fieldClient: "client_ip", fieldTime: "request_date"}

// parseHAProxy reads: client:port [time] frontend backend/server five/timers status bytes ... {captured|headers} "request".
// Option httpslog adds: errors name/version/cipher.
func parseHAProxy(text string, rec *record) error {
	date := strings.Index(text, " [")
	if date < 0 {
		return skipMalformed
	}
	client := text[strings.LastIndexByte(text[:date], ' ')+1 : date]
	var f [6]string
	rest := text[date:]
	for i := range f {
		f[i], rest = cutField(rest)
	}
	quote := strings.Index(rest, ` "`) // HAProxy encodes the quotes in what it captures
	if quote < 0 || strings.Count(f[3], "/") != 4 || !isNumber(f[4]) || !allDigits(strings.TrimPrefix(f[5], "+")) {
		return skipMalformed
	}
	request, tls := cutToken(rest[quote:])
	if host := cmp.Or(capturedHost(rest[:quote]), tlsHost(tls)); host != "" {
		rec.set(fieldHost, host)
		// HTTP/2 requests are logged with a whole URL, and the others with a path.
		if method, url := cutField(request); !strings.HasPrefix(url, "/") && isURL(url) {
			_, url, _ = strings.Cut(url, "://")
			request = method + " " + url
		}
	}
	rec.set(fieldClient, withoutPort(client))
	rec.set(fieldTime, f[0])
	rec.set(fieldStatus, f[4])
	rec.set(fieldSize, strings.TrimPrefix(f[5], "+"))
	rec.set(fieldRequestLine, request)
	return nil
}

func tlsHost(text string) string {
	if name, version, _ := strings.Cut(nthField(text, 1, cutField), "/"); strings.HasPrefix(version, "TLS") && isDomain(name) {
		return name
	}
	return ""
}

func capturedHost(text string) string {
	_, headers, _ := strings.Cut(text, "{")
	headers, _, _ = strings.Cut(headers, "}")
	for value := range strings.SplitSeq(headers, "|") {
		if isDomain(value) {
			return value
		}
	}
	return ""
}
