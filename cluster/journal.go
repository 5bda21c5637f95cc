package cluster

import (
	"slices"
	"time"
)

const (
	journalEntryBytes = 160 // beside the key
	maxMark           = 16  // writes of one key that travel with a copy
	never             = -forever
)

// A journal is the writes that a node has applied lately, in the order that it
// applied them. Times are those of [Node.now]. It does no I/O and has no lock.
type journal struct {
	id       uint64
	maxBytes int64
	window   time.Duration // see Config.writeWindow

	entries []entry
	first   uint64 // the number of entries[0]; numbers start at 1
	bytes   int64
	added   int64             // bytes, ever
	byKey   map[string]uint64 // the number of the key's last entry
	byID    map[uint64]uint64

	lost     uint64        // the number of the last direct entry that was pushed out
	lostAt   time.Duration // when that was applied
	forgotAt time.Duration // when the last write that is not on record may have been applied
	floor    uint64        // no stored version up to this can be vouched for
}

type entry struct {
	write
	at       time.Duration
	previous uint64 // the number of the key's entry before this one
	floor    uint64 // as journal.floor, for this key
	direct   bool   // it came from its writer; only these are passed on, so none echoes
	stuck    bool   // the store failed to delete the key, so the floor must outlast the entry
}

func newJournal(id uint64, maxBytes int64, window time.Duration) journal {
	return journal{
		id: id, maxBytes: maxBytes, window: window, first: 1, lostAt: never, forgotAt: never,
		byKey: map[string]uint64{}, byID: map[uint64]uint64{},
	}
}

func (j *journal) last() uint64 { return j.first + uint64(len(j.entries)) - 1 }

func (j *journal) entry(number uint64) *entry {
	if number < j.first {
		return nil
	}
	return &j.entries[number-j.first]
}

// add records w, and reports whether it is news.
func (j *journal) add(w write, direct bool, now time.Duration) bool {
	seen := j.entry(j.byID[w.id])
	if seen == nil || direct && !seen.direct {
		j.append(entry{write: w, at: now, floor: w.version, direct: direct})
	}
	return seen == nil
}

func (j *journal) append(e entry) {
	e.previous = j.byKey[e.key]
	if p := j.entry(e.previous); p != nil {
		e.floor = max(e.floor, p.floor)
	}
	j.entries = append(j.entries, e)
	j.byKey[e.key], j.byID[e.id] = j.last(), j.last()
	j.bytes += int64(len(e.key) + journalEntryBytes)
	j.added += int64(len(e.key) + journalEntryBytes)
	for j.bytes > j.maxBytes && len(j.entries) > 1 {
		j.dropFirst()
	}
}

func (j *journal) dropFirst() {
	e := j.entries[0]
	if j.byKey[e.key] == j.first {
		delete(j.byKey, e.key)
	}
	if j.byID[e.id] == j.first {
		delete(j.byID, e.id)
	}
	if e.direct {
		j.lost, j.lostAt = j.first, e.at
	}
	if e.stuck {
		j.floor = max(j.floor, e.floor)
	}
	j.forgotAt = max(j.forgotAt, e.at)
	j.bytes -= int64(len(e.key) + journalEntryBytes)
	j.entries[0] = entry{}
	j.entries, j.first = j.entries[1:], j.first+1
}

// mark returns the key's last writes, to go with a copy of its object, and the key's floor.
func (j *journal) mark(key string) (ids []uint64, floor uint64) {
	for e := j.entry(j.byKey[key]); e != nil && len(ids) < maxMark; e = j.entry(e.previous) {
		ids, floor = append(ids, e.id), max(floor, e.floor)
	}
	return ids, floor
}

// admits reports whether a copy with this mark is as new as the writes applied
// here, given that its sender vouched for it at some time after ticket. Only a
// write within the window can have reached this node and not yet the sender.
func (j *journal) admits(key string, mark []uint64, ticket time.Duration) bool {
	return j.coveredBy(key, mark, ticket) && j.remembers(ticket)
}

// coveredBy reports whether mark has each write of key in the window before ticket.
func (j *journal) coveredBy(key string, mark []uint64, ticket time.Duration) bool {
	for e := j.entry(j.byKey[key]); e != nil && e.at+j.window >= ticket; e = j.entry(e.previous) {
		if !slices.Contains(mark, e.id) {
			return false
		}
	}
	return true
}

// recent returns the key's last writes that may still be on their way to other nodes.
func (j *journal) recent(key string, now time.Duration) (writes []write) {
	for e := j.entry(j.byKey[key]); e != nil && e.at+j.window >= now && len(writes) < maxMark; e = j.entry(e.previous) {
		writes = append(writes, e.write)
	}
	return writes
}

// remembers reports whether every write in the window before ticket is on record.
func (j *journal) remembers(ticket time.Duration) bool { return j.forgotAt+j.window < ticket }

// since returns a page of the direct writes after cursor, leaving out those
// applied before horizon. It fails if one has been pushed out.
func (j *journal) since(cursor uint64, horizon time.Duration) (writes []write, next uint64, ok bool) {
	if cursor > j.last() || j.lost > cursor && j.lostAt >= horizon {
		return nil, j.last(), false
	}
	var p page
	for next = max(cursor, j.first-1); next < j.last(); next++ {
		if e := j.entry(next + 1); e.direct && e.at >= horizon {
			if !p.add(e.key) {
				break
			}
			writes = append(writes, e.write)
		}
	}
	return writes, next, true
}
