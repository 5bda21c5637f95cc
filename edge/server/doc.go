// Package server runs an HTTP server that slow or many clients cannot exhaust.
// Its timeouts measure a lack of progress and never a total, so a download, an
// upload, an event stream or a tunnel may last as long as it moves.
package server
