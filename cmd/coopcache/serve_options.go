package main

var serveOptions = []option{
	{"listen", "listen", defaultListen, "`address` for clients"},
	{"admin", "admin.listen", "", "`address` for /healthz, /status, /metrics and /purge; it has no authentication"},
	{"origin", "origin", "", "`URL` of the server to stand in front of"},
	{"origin-host", "origin_host", "", "`host` to ask the origin for, whichever the client names"},
	{"store-set-cookie", "cache.store_set_cookie", noValue, "store responses that have Set-Cookie, and so give the cookie to every client"},
	{"access-log", "access_log.file", "", "`file` to log requests to in Squid's format, or - for standard output; SIGHUP reopens it"},

	{"memory", "memory", "256MiB", "`size` of all that is cached in memory"},
	{"backup", "backup.stations", aList, "a few `stations` of the client cluster to back evicted objects up to, between commas"},
	{"backup-secret-file", "backup.secret_file", "", "`file` with the stations' secret, so that they need not have the array's (default: -secret-file)"},

	{"forward", "forward.enabled", noValue, "be a forward proxy, for browsers and curl -x"},
	{"allow-from", "forward.allow_from", aList, "`networks` whose clients may use the forward proxy, beside loopback"},
	{"allow-to", "forward.allow_to", aList, "loopback or link-local `networks` that the forward proxy may reach"},
	{"deny-to", "forward.deny_to", aList, "other `networks` that the forward proxy may not reach"},
	{"connect-ports", "forward.connect_ports", aList, "`ports` that CONNECT may go to, between commas (default 443)"},

	{"icp-listen", "icp.listen", "", "UDP `address` at which to answer ICP queries"},
	{"icp-allow-from", "icp.allow_from", aList, "`networks` whose ICP queries are answered (default loopback)"},
	{"sibling", "icp.siblings", aList, "caches to ask by ICP before the origin, each as `host:http-port:icp-port`, between commas"},
	{"icp-timeout", "icp.timeout", "250ms", "longest `time` to wait for siblings' replies"},

	{"max-conns", "limits.max_conns", "10000", "`number` of clients' connections that may be open at once; more wait"},
	{"header-timeout", "limits.header_timeout", "10s", "`time` that a client may take over a request's header"},
	{"stall-timeout", "limits.stall_timeout", "1m", "`time` that a client may pause in sending a body or taking a response"},
	{"tunnel-timeout", "limits.tunnel_timeout", "15m", "`time` that a tunnel or WebSocket may be silent in both directions"},
	{"drain", "limits.drain", "20s", "longest `time` to wait for requests under way on SIGTERM"},
}

// diskOptions say where a proxy or a station keeps objects across restarts.
var diskOptions = []option{
	{"disk", "disk.dir", "", "`directory` that keeps objects across restarts; absent, empty or from an earlier run"},
	{"disk-size", "disk.size", "1GiB", "`size` that the files in -disk may reach"},
}
