// Package trace reads access logs and generates workloads, as streams of requests.
//
// A trace is a sequence of requests, and a [Source] gives them one at a time.
// A [Generator] is the Source of a [Model]: the same model always gives the same
// requests. A [Reader] is the Source of logs. It opens folders and archives,
// detects each file's compression, text encoding and [Format], and removes what
// syslog, containers and log shippers put around each line.
//
// A log's line is usable if it records a GET that was answered with status 200.
// Every other line, blank lines and comments aside, is skipped and counted by
// reason: see [Stats]. An object's key is its URL without blanks around it.
//
// Logs name their fields in many ways, so a reader judges them by their values
// too. [Reader.Fields] says what it decided, [Reader.Warnings] where it may be
// wrong, and [Config] overrules it.
package trace
