package main

// arrayOptions make a proxy a member of an array.
var arrayOptions = []option{
	{"array", "array.name", "", "`name` of the array, the same on every member; members with different names never mix"},
	{"id", "array.id", "", "`name` of this member of an array, which decides its keys (default: its peer address)"},
	{"peer-listen", "array.peer_listen", "", "`address` at which the array's members exchange objects"},
	{"gossip-listen", "array.gossip_listen", "", "`address`, UDP and TCP, at which the array's members find each other"},
	{"gossip-advertise", "array.gossip_advertise", "", "`address` at which others reach -gossip-listen (default: its port at the -advertise host)"},
	{"join", "array.join", aList, "gossip `addresses` of other members, between commas; a name stands for all its addresses"},
	{"placer", "array.placer", "tulip", "`algorithm` that divides the keys, the same on every member: tulip, rendezvous or ring"},
	{"hash-by", "array.hash_by", "key", "`part` of a URL that decides its owners under -placer tulip, the same on every member: key, directory or host"},
	{"quorum", "array.quorum", "half", "`rule` for how much of the array a member must reach to cache and purge, the same on every member: half, majority or one"},
	{"weight", "array.weight", "1", "this member's `share` of the keys, relative to the others'"},
	{"copies", "array.copies", "2", "`number` of members that hold each object, the same on every member"},
	{"handover", "array.handover", "5s", "longest `time` to spend giving objects to the other members on SIGTERM"},
}

// peerOptions say how a proxy or a station reaches and trusts its peers.
var peerOptions = []option{
	{"secret-file", "peers.secret_file", "", "`file` with the secret that all peers share, at least 16 random bytes; turns on TLS"},
	{"advertise", "peers.advertise", "", "`host` at which peers reach this node, if it listens on every interface or behind NAT"},
	{"insecure", "peers.insecure", noValue, "allow a peer port beyond loopback without a secret"},
}
