// Package backupicp backs a proxy's evicted objects up to the spare storage of
// its clients, by Backward ICP (Kim, Kim and Park, "Efficient and Scalable
// Client-Clustering for Proxy Cache", 2003).
//
// Each client runs a [Station]. The stations form a Pastry ring, the client
// cluster. An object's home is the station closest to its name, and the home's
// next-closest neighbours are its replication set. The proxy puts a [Tier]
// beneath its memory store, which keeps the paper's Backup bit. It knows only a
// few entry stations.
//
// Stations are not trusted. The tier seals each object under a key that never
// leaves the process, and gives each sealed copy a new [Name] that says nothing
// of its URL. It remembers the one name that is current for each key, so a
// station can lose an object but cannot read it, forge it, or bring back one
// that was deleted or replaced. For the same reason a restarted proxy starts
// with no backups.
package backupicp
