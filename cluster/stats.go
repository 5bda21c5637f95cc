package cluster

import "github.com/coopcache/coopcache/cluster/internal/run"

// Stats counts what a [Node] has done since it was made. The last group is its state now.
type Stats struct {
	Reads     int64 `json:"reads"`      // calls of Get, Fetch and Refresh
	HotHits   int64 `json:"hot_hits"`   // reads answered by a hot copy
	LocalHits int64 `json:"local_hits"` // reads answered by this node's store
	PeerHits  int64 `json:"peer_hits"`  // reads answered by another node
	GetMisses int64 `json:"get_misses"` // calls of Get that found nothing
	Served    int64 `json:"served"`     // objects given to other nodes' reads

	Failovers int64 `json:"failovers"` // reads whose primary was sick, slow, overloaded or cut off
	Handovers int64 `json:"handovers"` // misses at an owner that another holder answered
	Ownerless int64 `json:"ownerless"` // fetches for which no owner answered

	ClustersFetched int64 `json:"clusters_fetched"` // from the owners of objects that were read
	ClustersSkipped int64 `json:"clusters_skipped"` // not fetched, for a limit or a sick or busy owner
	Prefetched      int64 `json:"prefetched"`       // hot copies that came in those clusters
	PrefetchHits    int64 `json:"prefetch_hits"`    // those of them that were then read

	Loads         int64 `json:"loads"`          // calls of a loader
	Waits         int64 `json:"waits"`          // fetches that waited for another's lease
	WaitsExpired  int64 `json:"waits_expired"`  // those that gave up
	LeasesPassed  int64 `json:"leases_passed"`  // leases taken from a holder that was gone
	LeasesRefused int64 `json:"leases_refused"` // misses that found the table of leases full

	Puts           int64 `json:"puts"`
	Deletes        int64 `json:"deletes"`
	WriteErrors    int64 `json:"write_errors"`     // puts and deletes that failed
	WriteWaits     int64 `json:"write_waits"`      // those that waited for a silent node
	WritesCaughtUp int64 `json:"writes_caught_up"` // writes learnt from a witness, not from the writer
	Resets         int64 `json:"resets"`           // times that this node dropped all its copies

	CopiesSent    int64 `json:"copies_sent"`    // by the change log or a handover
	CopiesRefused int64 `json:"copies_refused"` // copies that a write may have overtaken
	LogDropped    int64 `json:"log_dropped"`    // changes given up, for want of room or of an owner
	Restored      int64 `json:"restored"`       // copies fetched to restore this node's share

	ReadCalls        int64 `json:"read_calls"`       // calls sent for reads, leases included
	WriteCalls       int64 `json:"write_calls"`      // calls sent to tell of writes
	BackgroundCalls  int64 `json:"background_calls"` // calls sent to witnesses, as probes, to copy and for clusters
	CallErrors       int64 `json:"call_errors"`
	StoreErrors      int64 `json:"store_errors"` // puts and deletes that the store failed
	MemberChanges    int64 `json:"member_changes"`
	MembershipErrors int64 `json:"membership_errors"`

	Members        int64 `json:"members" metric:"gauge"`         // in the list now
	MembersUp      int64 `json:"members_up" metric:"gauge"`      // those that are neither down, sick nor gone
	MembersRetired int64 `json:"members_retired" metric:"gauge"` // those that no longer count toward the quorum
	Conflicts      int64 `json:"conflicts" metric:"gauge"`       // settings in which a member differs from this node
	CutOff         int64 `json:"cut_off" metric:"gauge"`         // 1 while this node cannot vouch for its copies
	RestorePending int64 `json:"restore_pending" metric:"gauge"` // peers that it has yet to restore from
	Leases         int64 `json:"leases" metric:"gauge"`          // granted here, and under way
	LogPending     int64 `json:"log_pending" metric:"gauge"`     // changes yet to be sent
	HotObjects     int64 `json:"hot_objects" metric:"gauge"`
	HotBytes       int64 `json:"hot_bytes" metric:"gauge"`
	JournalBytes   int64 `json:"journal_bytes" metric:"gauge"`
}

// Stats returns the counts so far.
func (n *Node) Stats() Stats {
	reads, calls := &n.reader.Counts, &n.caller.Counts
	s := Stats{
		PeerHits:         reads.PeerHits.Load(),
		GetMisses:        reads.GetMisses.Load(),
		Served:           n.counts.served.Load(),
		Failovers:        reads.Failovers.Load(),
		Handovers:        reads.Handovers.Load(),
		Ownerless:        reads.Ownerless.Load(),
		ClustersFetched:  n.clusters.Counts.Fetched.Load(),
		ClustersSkipped:  n.clusters.Counts.Skipped.Load(),
		Prefetched:       n.clusters.Counts.Prefetched.Load(),
		PrefetchHits:     n.held.Hot.PrefetchHits.Load(),
		Loads:            reads.Loads.Load(),
		Waits:            reads.Waits.Load(),
		WaitsExpired:     reads.WaitsExpired.Load(),
		LeasesPassed:     n.owner.Counts.Passed.Load(),
		LeasesRefused:    n.owner.Counts.Refused.Load(),
		Puts:             n.counts.puts.Load(),
		Deletes:          n.counts.deletes.Load(),
		WriteErrors:      n.counts.writeErrors.Load(),
		WriteWaits:       n.writer.Waits.Load(),
		WritesCaughtUp:   n.held.Counts.WritesCaughtUp.Load(),
		Resets:           n.follower.Resets.Load(),
		CopiesSent:       n.sender.Sent.Load(),
		CopiesRefused:    n.held.Counts.CopiesRefused.Load(),
		LogDropped:       n.held.Changes.Dropped.Load(),
		Restored:         n.restorer.Restored.Load(),
		ReadCalls:        calls.Reads.Load(),
		WriteCalls:       calls.Writes.Load(),
		BackgroundCalls:  calls.Background.Load(),
		CallErrors:       calls.Errors.Load(),
		StoreErrors:      n.held.Counts.Errors.Load(),
		MemberChanges:    n.dir.Counts.Changes.Load(),
		MembershipErrors: n.dir.Counts.Errors.Load(),
		RestorePending:   int64(n.restorer.Pending()),
		MembersRetired:   int64(len(n.Retired())),
		Conflicts:        int64(len(n.monitor.Conflicts())),
		Leases:           int64(n.owner.Len()),
		LogPending:       int64(n.held.Changes.Len()),
	}
	for _, p := range n.dir.View().Peers {
		s.Members++
		if p.Usable() {
			s.MembersUp++
		}
	}
	if n.run.Serving.Standing() == run.CutOff {
		s.CutOff = 1
	}
	s.Reads, s.LocalHits, s.HotHits = n.reader.Reads()
	s.HotObjects, s.HotBytes = n.held.Hot.Size()
	s.JournalBytes, _ = n.held.JournalBytes()
	return s
}
