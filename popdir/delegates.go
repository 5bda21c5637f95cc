package popdir

import (
	"slices"
	"strings"
)

// A client is shared by all the entries whose delegate it is, so that its death
// is one write. Each entry drops it when next touched.
type client struct {
	name    string
	entries int
	dead    bool
}

type delegate struct {
	*client
	distributed uint64
}

// Add records a delegate of an object, and so makes this directory its home. An
// object that is not yet there gets a popular count of one.
//
// A new delegate starts at the smallest distribute count of the others. From
// zero it would get every request until it had caught up with them.
func (d *Directory[K]) Add(key K, name string) {
	if name == "" {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	e := d.entries[key]
	if e == nil {
		d.tick()
		e = d.insert(key, scoreOf(1, d.now))
	}
	count := d.leastDistributed(e)
	if i := slices.IndexFunc(e.delegates, func(g delegate) bool { return g.name == name }); i >= 0 {
		count = e.delegates[i].distributed
		d.drop(e, i)
	} else if len(e.delegates) == d.cfg.MaxDelegates {
		d.drop(e, 0)
	}
	e.home, e.delegates = true, append(e.delegates, delegate{d.hold(name), count})
	d.nominate(e)
}

// Distribute hands out the object's delegate with the smallest distribute count,
// at random among ties, and adds one to that count. Away from the home it
// returns the one delegate that was last learned.
func (d *Directory[K]) Distribute(key K) (name string, ok bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if e := d.entries[key]; e != nil {
		name = d.distribute(e)
	}
	return name, name != ""
}

// Delegates returns an object's delegates, the newest first, and counts nothing.
func (d *Directory[K]) Delegates(key K) (names []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if e := d.entries[key]; e != nil {
		for _, g := range slices.Backward(e.delegates) {
			if !g.dead {
				names = append(names, g.name)
			}
		}
	}
	return names
}

// Remove takes a delegate from one object, after it has evicted the object or missed.
func (d *Directory[K]) Remove(key K, name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if e := d.entries[key]; e != nil {
		d.dropIf(e, func(g delegate) bool { return g.name == name })
	}
}

// RemoveCopies takes every delegate from one object, after the object has
// changed. Its popular count stays.
func (d *Directory[K]) RemoveCopies(key K) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if e := d.entries[key]; e != nil {
		d.dropAll(e)
	}
}

// RemoveDelegate takes a delegate from every object, after it has died. It may be added again.
func (d *Directory[K]) RemoveDelegate(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if c := d.clients[name]; c != nil {
		c.dead = true
		delete(d.clients, name)
	}
}

func (d *Directory[K]) distribute(e *entry[K]) string {
	least := d.leastDistributed(e)
	var chosen *delegate
	ties := 0
	for i := range e.delegates {
		if g := &e.delegates[i]; g.distributed == least {
			if ties++; ties == 1 || d.random.IntN(ties) == 0 {
				chosen = g
			}
		}
	}
	if chosen == nil {
		return ""
	}
	chosen.distributed++
	return chosen.name
}

// leastDistributed drops e's dead delegates, and returns the smallest count of the rest.
func (d *Directory[K]) leastDistributed(e *entry[K]) (least uint64) {
	d.dropIf(e, func(g delegate) bool { return g.dead })
	for i, g := range e.delegates {
		if i == 0 || g.distributed < least {
			least = g.distributed
		}
	}
	return least
}

func (d *Directory[K]) hold(name string) *client {
	c := d.clients[name]
	if c == nil {
		c = &client{name: strings.Clone(name)} // not the message that it is part of
		d.clients[c.name] = c
	}
	c.entries++
	return c
}

func (d *Directory[K]) drop(e *entry[K], i int) {
	c := e.delegates[i].client
	if c.entries--; c.entries == 0 && !c.dead {
		delete(d.clients, c.name)
	}
	if e.delegates = slices.Delete(e.delegates, i, i+1); len(e.delegates) == 0 {
		d.top.remove(e)
	}
}

func (d *Directory[K]) dropIf(e *entry[K], match func(delegate) bool) {
	for i := len(e.delegates) - 1; i >= 0; i-- {
		if match(e.delegates[i]) {
			d.drop(e, i)
		}
	}
}

// dropAll leaves e open to hints again, in case its home has moved.
func (d *Directory[K]) dropAll(e *entry[K]) {
	d.dropIf(e, func(delegate) bool { return true })
	e.home = false
}
