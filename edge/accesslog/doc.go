// Package accesslog writes a proxy's requests in Squid's native format.
package accesslog
