package trace

import (
	"fmt"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// A Format is the layout of a log.
type Format string

// The formats that a [Reader] detects.
const (
	Squid              Format = "squid"               // Squid's native access.log
	Common             Format = "common"              // Common and Combined Log Format, with or without a virtual host
	Envoy              Format = "envoy"               // the default text of Envoy and of Istio
	HAProxy            Format = "haproxy"             // HAProxy's option httplog
	ELB                Format = "elb"                 // AWS's application and classic load balancers
	S3                 Format = "s3"                  // Amazon S3's server access log
	W3C                Format = "w3c"                 // W3C extended: CloudFront, IIS
	JSON               Format = "json"                // objects, flat or nested: one a line, indented, or in an array
	LTSV               Format = "ltsv"                // label:value between tabs
	Logfmt             Format = "logfmt"              // name=value between blanks
	CSV                Format = "csv"                 // a header, then cells between commas, tabs, semicolons, bars or blanks
	CloudFrontRealTime Format = "cloudfront-realtime" // CloudFront's real-time log, with the fields in their default order
	Bunny              Format = "bunny"               // bunny.net's CDN
	Twitter            Format = "twitter"             // Twitter's cache traces
	Webcachesim        Format = "webcachesim"         // time, id and size, as whole numbers
	OracleGeneral      Format = "oracle"              // libCacheSim's binary records
	LCS                Format = "lcs"                 // libCacheSim's binary records under a header
)

// Custom is the format of a log that is read by [Config.LogFormat].
const Custom Format = "custom"

var formats = []Format{Squid, Common, Envoy, HAProxy, ELB, S3, W3C, JSON, LTSV, Logfmt, CSV,
	CloudFrontRealTime, Bunny, Twitter, Webcachesim, OracleGeneral, LCS}

// A DateOrder says how to read a date such as 01/02/2024.
type DateOrder string

// The date orders.
const (
	DayFirst   DateOrder = "dmy"
	MonthFirst DateOrder = "mdy"
)

// Config settles what a log leaves open. The zero value suits most logs.
type Config struct {
	// Format is detected by default.
	Format Format

	// LogFormat is the log_format of nginx or the LogFormat of Apache that wrote
	// the log: the string alone, or the whole directive.
	LogFormat string

	// Columns says which column holds which field, as in "key=url,size=3,host=-".
	// A column is given by its name, by its path in nested JSON, or in a table by
	// its number from 1. A dash means that the field is not read. The fields are
	// key, host, query, request, method, status, size, client, date, time and
	// count. Those that are left out are detected.
	Columns string

	// DateOrder is by default learnt from a date that can be read only one way.
	// If the log's start has none, an ambiguous date is an error.
	DateOrder DateOrder

	// IgnoreTimes leaves the time of every request zero.
	IgnoreTimes bool

	// Size is every object's size in a log that records none. By default such a log is an error.
	Size int64

	// Sample, between 0 and 1, keeps only this share of the keys, with all the
	// requests for each. The same keys are kept every time. By default all are.
	Sample float64

	// MaxPerFile leaves the rest of a file unread once it has given this many requests. Default: no limit.
	MaxPerFile int64

	// Merge gives the requests in order of time, across files and within them.
	// Lines that are less than a minute late keep their place. The first Next then
	// reads everything, into a temporary file past 32 MiB. By default files
	// are read one after another, as they stand: see [Reader.NeedsMerge].
	Merge bool
}

// options are a Config with its text parsed.
type options struct {
	Config
	mapping  mapping
	template *template // nil without a LogFormat
}

func (c Config) parse() (o *options, err error) {
	o = &options{Config: c}
	if err = c.check(); err == nil {
		o.mapping, err = parseMapping(c.Columns)
	}
	if err == nil && c.LogFormat != "" {
		o.template, err = parseTemplate(c.LogFormat)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", coopcache.ErrConfig, err)
	}
	if c.IgnoreTimes {
		o.mapping[fieldDate], o.mapping[fieldTime] = unread, unread
	}
	o.IgnoreTimes = o.mapping[fieldTime] == unread && (o.mapping[fieldDate] == unread || o.mapping[fieldDate] == "")
	if o.IgnoreTimes {
		o.mapping[fieldDate] = unread
	}
	return o, nil
}

func (c Config) check() error {
	switch {
	case c.LogFormat != "" && c.Format != "" && c.Format != Custom:
		return fmt.Errorf("both the format %q and a log format string are given; want one", c.Format)
	case c.LogFormat == "" && c.Format != "" && !slices.Contains(formats, c.Format):
		return fmt.Errorf("trace format %q; want one of %s", c.Format, strings.Trim(fmt.Sprint(formats), "[]"))
	case c.DateOrder != "" && c.DateOrder != DayFirst && c.DateOrder != MonthFirst:
		return fmt.Errorf("date order %q; want dmy or mdy", c.DateOrder)
	case c.Size < 0 || c.Size > MaxObjectSize:
		return fmt.Errorf("object size %d; want 1 byte to 1 TiB", c.Size)
	case !(c.Sample >= 0 && c.Sample <= 1):
		return fmt.Errorf("a sample of %v; want a share from 0 to 1", c.Sample)
	case c.MaxPerFile < 0:
		return fmt.Errorf("at most %d requests a file; want 0 or more", c.MaxPerFile)
	}
	return nil
}

// A mapping holds, for each field, the column that the user named, or unread, or nothing.
type mapping [fieldCount]string

const unread = "-"

func parseMapping(text string) (m mapping, err error) {
	if text == "" {
		return m, nil
	}
	for pair := range strings.SplitSeq(text, ",") {
		role, name, _ := strings.Cut(pair, "=")
		role, name = strings.ToLower(strings.TrimSpace(role)), strings.TrimSpace(name)
		if role == "url" {
			role = fieldKey.String()
		}
		switch f := slices.Index(fieldRoles[:], role); {
		case f < 0 || name == "":
			return m, fmt.Errorf("the columns have %q; want FIELD=COLUMN, where FIELD is one of %s", pair, strings.Join(fieldRoles[:], ", "))
		case m[f] != "":
			return m, fmt.Errorf("the columns give the %s twice", role)
		case name != unread && slices.Contains(m[:], name):
			return m, fmt.Errorf("the columns give %q for two fields", name)
		default:
			m[f] = name
		}
	}
	return m, nil
}

// any reports whether one of the named columns passes the test.
func (m *mapping) any(test func(name string) bool) bool {
	return slices.ContainsFunc(m[:], func(name string) bool { return name != "" && name != unread && test(name) })
}

func (m *mapping) namesColumns() bool { return m.any(func(string) bool { return true }) }
