package cachetest

import (
	"context"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// An Origin is a source of objects that counts its loads, and fails or stalls
// on demand. Its Load method is a [coopcache.Loader]. The zero value is ready:
// each key's value is the key itself, for ever. Set the fields before the first
// load; the methods are safe for concurrent use.
type Origin struct {
	TTL   time.Duration   // how long a loaded object lives; default 0, for ever
	Clock coopcache.Clock // starts the TTL; the default is the system's

	mu     sync.Mutex
	values map[string][]byte
	loads  map[string]int
	total  int
	err    error
	gate   chan struct{} // nil unless held
}

// Load counts a load, and returns what the key held when the load began.
func (o *Origin) Load(ctx context.Context, key string) (coopcache.Object, error) {
	obj, gate, err := o.begin(key)
	if gate != nil {
		select {
		case <-gate:
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	if err != nil {
		return coopcache.Object{}, err
	}
	return obj, nil
}

func (o *Origin) begin(key string) (obj coopcache.Object, gate <-chan struct{}, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.loads == nil {
		o.loads = map[string]int{}
	}
	o.loads[key]++
	o.total++
	var set bool
	if obj.Value, set = o.values[key]; !set {
		obj.Value = []byte(key)
	}
	if o.TTL > 0 {
		obj.Expires = loop.ClockOrSystem(o.Clock).Now().Add(o.TTL)
	}
	return obj, o.gate, o.err
}

// Set gives a key a value, which must not change afterwards.
func (o *Origin) Set(key string, value []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.values == nil {
		o.values = map[string][]byte{}
	}
	o.values[key] = value
}

// Fail makes later loads return err, until it is called with nil.
func (o *Origin) Fail(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.err = err
}

// Hold makes later loads wait until Release, or until their context ends.
func (o *Origin) Hold() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.gate == nil {
		o.gate = make(chan struct{})
	}
}

// Release undoes Hold.
func (o *Origin) Release() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.gate != nil {
		close(o.gate)
		o.gate = nil
	}
}

// Loads returns how many loads of key have begun.
func (o *Origin) Loads(key string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.loads[key]
}

// Total returns how many loads have begun.
func (o *Origin) Total() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.total
}
