// Package accesslog writes a proxy's requests in Squid's native format, or as JSON.
package accesslog
