package storage

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// What a lease's holder can tell its waiters, in place of an object.
var (
	// ErrLookAgain has them read the store again. It is a miss to the store, which
	// any array carries between its members.
	ErrLookAgain = fmt.Errorf("%w: httpcache: the response answered one request only", coopcache.ErrNotFound)

	// ErrGoAlone gives each of them a lease that stores nothing, all at once.
	ErrGoAlone = coopcache.ErrPrivate
)

var faults = [...]error{
	rfc.Unreachable: errors.New("httpcache: the origin could not be reached"),
	rfc.Hung:        errors.New("httpcache: the origin did not answer in time"),
	rfc.Erring:      errors.New("httpcache: the origin answered with an error"),
}

// Faulted returns the error that tells waiters how the origin failed.
func Faulted(f rfc.Fault) error { return faults[f] }

// FaultOf undoes Faulted. It goes by the text, which is all that an array carries of an error.
func FaultOf(err error) rfc.Fault {
	for f, known := range faults {
		if known != nil && strings.Contains(err.Error(), known.Error()) {
			return rfc.Fault(f)
		}
	}
	return rfc.NoFault
}

// ErrImpatient is the result of an Acquire that waited as long as it would.
var ErrImpatient = errors.New("httpcache: waited too long for another request's fetch")

// A Lease is the sole right to fill a key. Others who want it wait until Commit,
// Release or PassOn, of which only the first call counts. A Delete of the key voids it.
//
// The store lends a lease for the length of a loader's call. So a goroutine stays
// in that call, and the holder is free to hand the lease to another goroutine.
type Lease struct {
	scope   work.Scope
	verdict chan result // for the loader to return
	done    chan struct{}
	result  result // of the store's call; set before done
	ended   atomic.Bool
}

type result struct {
	obj coopcache.Object
	err error
}

// Acquire returns the lease of a key that holds nothing newer than the stale
// version. If it does, or another holder fills it meanwhile, Acquire returns no
// lease but that object, or the holder's error. It waits until ctx ends, or for
// patience unless that is zero. The lease outlives ctx.
func (s *Store) Acquire(ctx context.Context, key string, stale uint64, patience time.Duration) (*Lease, coopcache.Object, error) {
	if ctx.Err() != nil {
		return nil, coopcache.Object{}, context.Cause(ctx)
	}
	l := &Lease{scope: s.pool.NewScope(context.WithoutCancel(ctx)), verdict: make(chan result, 1), done: make(chan struct{})}
	granted := make(chan struct{})
	if !s.pool.Go(func() { l.hold(s, key, stale, granted) }) {
		l.scope.Cancel()
		return nil, coopcache.Object{}, coopcache.ErrClosed
	}
	expired := make(chan struct{})
	if patience > 0 {
		defer s.pool.Clock.AfterFunc(patience, func() { close(expired) }).Stop()
	}
	err := ErrImpatient
	select {
	case <-granted:
		return l, coopcache.Object{}, nil
	case <-l.done:
		return nil, l.result.obj, l.result.err
	case <-expired:
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	l.PassOn() // in case it is being granted just now
	return nil, coopcache.Object{}, err
}

func (l *Lease) hold(s *Store, key string, stale uint64, granted chan<- struct{}) {
	defer close(l.done)
	defer l.scope.Cancel()
	defer func() {
		if v := recover(); v != nil {
			l.result = result{err: s.pool.Recovered(v)}
		}
	}()
	ctx, declined := l.scope.Ctx, false
	obj, err := s.cache.Refresh(ctx, key, stale, func(context.Context, string) (coopcache.Object, error) {
		close(granted)
		v := <-l.verdict
		declined = v.err != nil
		return v.obj, v.err
	})
	if !declined && !s.succeeded(ctx, err) && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	l.result = result{obj, err}
}

// end reports whether this is the lease's first verdict. A nil lease takes none.
func (l *Lease) end(v result) bool {
	if l == nil || l.ended.Swap(true) {
		return false
	}
	l.verdict <- v
	return true
}

// Commit stores obj and gives it to the waiters. It returns the object's version,
// or zero if it was not stored.
func (l *Lease) Commit(obj coopcache.Object) uint64 {
	if !l.end(result{obj: obj}) {
		return 0
	}
	<-l.done
	if l.result.err != nil {
		return 0
	}
	return l.result.obj.Version
}

// Release stores nothing, and tells the waiters why.
func (l *Lease) Release(why error) {
	if l.end(result{err: why}) {
		<-l.done
	}
}

// PassOn gives the lease to one waiter. It does not block.
func (l *Lease) PassOn() {
	if l != nil && !l.ended.Swap(true) {
		l.scope.Cancel() // a store passes on the lease of a holder whose context has ended
		l.verdict <- result{err: context.Canceled}
	}
}
