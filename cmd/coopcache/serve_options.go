package main

var serveOptions = []option{
	{"listen", "listen", defaultListen, "`address` for clients"},
	{"admin", "admin.listen", "", "`address` for the status page, /healthz, /status, /metrics and /purge"},
	{"trusted-proxies", "trusted_proxies", aList, "`networks` of the balancers whose X-Forwarded fields are believed"},
	{"origin", "origin", "", "`URL` of the server to stand in front of"},
	{"origin-host", "origin_host", "", "`host` to ask the origin for, whichever the client names"},
	{"access-log", "access_log.file", "", "`file` to log requests to, or - for standard output; SIGHUP reopens it"},
	{"access-log-format", "access_log.format", "squid", "`format` of -access-log: squid or json"},

	{"store-set-cookie", "cache.store_set_cookie", noValue, "store responses that have Set-Cookie, and so give the cookie to every client"},
	{"stale-if-unreachable", "cache.stale_if_unreachable", "1h", "`time` past its lifetime that a response stands in for an origin that gives no answer"},
	{"stale-if-error", "cache.stale_if_error", "0s", "`time` past its lifetime that a response stands in for an origin that answers with an error"},
	{"stale-despite-s-maxage", "cache.stale_despite_s_maxage", noValue, "obey stale-while-revalidate and stale-if-error beside s-maxage, as Next.js expects"},
	{"stale-timeout", "cache.stale_timeout", "3s", "longest `time` to wait for the origin when a stale response could stand in"},
	{"takeover-timeout", "cache.takeover_timeout", "8s", "`time` that a shared body may be silent before other clients ask the origin for the rest"},
	{"body-timeout", "cache.body_timeout", "1m", "`time` that the origin may be silent in the middle of a body"},
	{"max-object-size", "cache.max_object_size", "", "`size` of the largest body to store (default: no limit)"},
	{"reduce-accept-encoding", "cache.reduce_accept_encoding", noValue, "ask the origin only for gzip, br and zstd, in one spelling, so that clients share responses (default true)"},

	{"memory", "memory", "256MiB", "`size` of all that is cached in memory"},
	{"policy", "policy", "s3fifo", "`name` of what memory evicts first: s3fifo, sieve, wtinylfu, arc, lru, clock, fifo, lfu or gdsf"},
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

// commonOptions are for a proxy and a station alike.
var commonOptions = []option{
	{"admin-token-file", "admin.token_file", "", "`file` with the token that -admin wants, as Authorization: Bearer TOKEN"},
	{"disk", "disk.dir", "", "`directory` that keeps objects across restarts; absent, empty or from an earlier run"},
	{"disk-size", "disk.size", "1GiB", "`size` that the files in -disk may reach"},
	{"disk-grouping", "disk.grouping", "", "`way` to choose the objects that -disk stores together: static, dynamic or none (default static; in a station, none)"},
}
