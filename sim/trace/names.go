package trace

import (
	"slices"
	"strings"
	"unicode"
)

// fieldNames lists what logs call each field, best first, in lower case and
// without punctuation. The names after a bar often mean something else, and are weak guesses.
var fieldNames = [fieldCount]string{
	fieldKey: `originalrequesturiwithargs urlfull urloriginal requesturl requesturi clientrequesturi url httpurl fullurl requrl originalurl
		httptarget uri requri csuri csuristem key cachekey anonymizedkey path urlpath uripath requestpath reqpath httppath clientrequestpath
		hashedhostpathquery hashedpathquery objectid objid objectkey object lbn lba blockid | id`,
	fieldHost: `xhostheader hostheader originalhost httphost requesthost reqhost clientrequesthost authority cshost urldomain urlhost
		vhost virtualhost host domain servername hostname asu volumeid | bucket`,
	fieldQuery:       `csuriquery urlquery uriquery requestquery query querystring querystr reqquery args`,
	fieldRequestLine: `request requestline req httprequest firstline`,
	fieldMethod: `method csmethod requestmethod httpmethod reqmethod httprequestmethod clientrequestmethod verb requestverb httpverb
		op operation optype opname`,
	fieldStatus: `status scstatus statuscode httpstatus httpstatuscode responsestatus responsestatuscode responsecode edgeresponsestatus
		downstreamstatus elbstatuscode httpcode response code`,
	fieldSize: `size sizebytes objectsize objsize valuesize bodybytessent responsebodysize responsebodybytes edgeresponsebodybytes
		responsebodylen scbytes bytessent sentbytes responsesize responsebytes respbytes edgeresponsebytes downstreamcontentsize responsewritten
		bytesout bytes byteswritten bodybytes bodysentbytes sccontentlen rspcontentlen responsecontentlength responselength iosize
		| contentlength length`,
	fieldClient: `client clientip cip cliip clientid clienthost clientaddr clientaddress remoteip remoteaddr remoteaddress remotehost remote
		requestip sourceip sourceaddress srcip downstreamremoteaddress ip fwd xforwardedfor httpxforwardedfor user`,
	fieldDate: `date`,
	fieldTime: `timestampms timestamp ts time datetime timelocal timeiso8601 edgestarttimestamp startutc starttime startedat reqtimesec
		timemicros timegenerated msec relativeunix optime clocktime`,
	fieldRepeats: `opcount`,
}

// A meaning is what a column's name says that it holds.
type meaning struct {
	field field
	rank  int // lower is better
	weak  bool
}

// rankStep leaves room between two names for the depth at which each is nested.
const rankStep = 16

var meanings = func() map[string]meaning {
	m := map[string]meaning{}
	for f, list := range fieldNames {
		names := strings.Fields(list)
		bar := slices.Index(names, "|")
		for i, name := range names {
			m[name] = meaning{field(f), i * rankStep, bar >= 0 && i > bar}
		}
	}
	return m
}()

// foreignObjects describe something other than the request: the path in "log.file.path" is no URL.
var foreignObjects = strings.Fields(`file agent user_agent useragent user upstream origin backend destination server source client
	referer referrer geo geoip kubernetes docker container process host event cloud resource service tls ssl error
	query params cookies route trace span observer beat`)

// meaningOf reads a column's name, or a member's path in nested JSON.
func meaningOf(name string) meaning {
	parts := strings.Split(strings.ToLower(name), ".")
	if len(parts) > 1 && parts[0] == "host" { // a shipper's machine
		return meaning{field: fieldNone}
	}
	for depth := range min(len(parts), rankStep) {
		own := strings.Join(parts[depth:], "")
		m, ok := meanings[plainName(own)]
		if stem, kind, _ := strings.Cut(own, "_"); !ok && (kind == "s" || kind == "d") { // Azure's tables add a type
			m, ok = meanings[plainName(stem)]
		}
		if !ok {
			continue
		}
		if m.rank += depth; strings.HasPrefix(own, "@") { // when a shipper saw the line
			m.rank += 100 * rankStep
		}
		if m = nested(m, parts[:depth], plainName(own)); m.field != fieldNone {
			return m
		}
	}
	return meaning{field: fieldNone}
}

// nested corrects the meaning of a name by the objects that hold it.
func nested(m meaning, parents []string, name string) meaning {
	within := func(words ...string) bool {
		return slices.ContainsFunc(parents, func(p string) bool { return containsAny(p, words...) })
	}
	none := meaning{field: fieldNone}
	switch {
	case len(parents) == 0:
	case slices.ContainsFunc(parents, func(p string) bool { return slices.Contains(foreignObjects, p) }):
		return none
	case m.field == fieldSize && (within("resp") || slices.Contains(parents, "res") || containsAny(name, "resp", "sent")):
		m.weak = false
	case m.field == fieldSize && (name == "size" || name == "bytes") && parents[len(parents)-1] == "request":
		m.weak = true
	case m.field == fieldSize && within("req", "header"), m.weak:
		return none
	case within("header") && m.field != fieldHost && m.field != fieldClient:
		return none
	}
	return m
}

func plainName(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

func containsAny(s string, words ...string) bool {
	return slices.ContainsFunc(words, func(w string) bool { return strings.Contains(s, w) })
}

// unitOf returns the bytes in the unit that ends a size's plain name, or 0 if it has none.
func unitOf(name string) float64 {
	for _, u := range []struct {
		suffix string
		bytes  float64
	}{{"kib", 1 << 10}, {"mib", 1 << 20}, {"gib", 1 << 30}, {"kb", 1e3}, {"mb", 1e6}, {"gb", 1e9},
		{"kbytes", 1e3}, {"mbytes", 1e6}, {"kilobytes", 1e3}, {"megabytes", 1e6}} {
		if strings.HasSuffix(name, u.suffix) {
			return u.bytes
		}
	}
	return 0
}
