package httpcache

// Stats counts what a [Cache] has done. Each request is one of a hit, a
// collapsed request, a miss and a bypass.
type Stats struct {
	Hits      int64 `json:"hits"`      // answered from the store, without waiting for the origin
	Collapsed int64 `json:"collapsed"` // answered by another request's fetch
	Misses    int64 `json:"misses"`    // sent to the origin, if only to validate, or refused for only-if-cached
	Bypassed  int64 `json:"bypassed"`  // not looked up: other methods, upgrades, the Bypass hook

	Stale       int64 `json:"stale"`       // stale responses served
	Revalidated int64 `json:"revalidated"` // stored responses that the origin confirmed
	Stored      int64 `json:"stored"`      // responses that the store accepted
	Uncacheable int64 `json:"uncacheable"` // responses that HTTP, a hook or a limit kept out of the store
	Purges      int64 `json:"purges"`      // URLs and tags purged, by call or by an unsafe method

	RangeRepairs int64 `json:"range_repairs"` // range requests for lost chunks
	FullRepairs  int64 `json:"full_repairs"`  // bodies fetched again from their start, for lost chunks
	Aborted      int64 `json:"aborted"`       // stored or shared bodies that could not be finished

	CollapseTimeouts int64 `json:"collapse_timeouts"` // requests that gave up waiting for another's fetch
	VariantsDropped  int64 `json:"variants_dropped"`  // variants over MaxVariants
	RefreshesDropped int64 `json:"refreshes_dropped"` // background revalidations not started, as too many ran
	StoreErrors      int64 `json:"store_errors"`      // failed calls of the store, and objects that did not decode
}

// Stats returns the counts since New.
func (c *Cache) Stats() Stats {
	n := &c.pool.Counts
	return Stats{
		Hits:             n.Hits.Load(),
		Collapsed:        n.Collapsed.Load(),
		Misses:           n.Misses.Load(),
		Bypassed:         n.Bypassed.Load(),
		Stale:            n.Stale.Load(),
		Revalidated:      n.Revalidated.Load(),
		Stored:           n.Stored.Load(),
		Uncacheable:      n.Uncacheable.Load(),
		Purges:           n.Purges.Load(),
		RangeRepairs:     n.RangeRepairs.Load(),
		FullRepairs:      n.FullRepairs.Load(),
		Aborted:          n.Aborted.Load(),
		CollapseTimeouts: n.CollapseTimeouts.Load(),
		VariantsDropped:  n.VariantsDropped.Load(),
		RefreshesDropped: n.RefreshesDropped.Load(),
		StoreErrors:      n.StoreErrors.Load(),
	}
}
