// Package trace reads access logs and generates workloads, as streams of requests.
//
// A trace is a sequence of requests, and a [Source] gives them one at a time.
// A [Reader] is the Source of a log: it detects the compression, the text
// encoding and the [Format], and holds one line at a time. A [Generator] is the
// Source of a [Model]: the same model always gives the same requests.
//
// A Squid, Common or JSON log may have passed through syslog, Docker or
// Kubernetes: the reader removes what those add to each line.
//
// A log's line is usable if it records a GET that was answered with status 200.
// Every other line, blank lines and comments aside, is skipped and counted by
// reason: see [Stats]. An object's key is its URL without blanks around it.
package trace
