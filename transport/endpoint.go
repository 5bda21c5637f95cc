package transport

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
)

// An endpoint is one node of a Network.
type endpoint struct {
	net      *Network
	addr     string
	hash     uint64
	handlers handlerTable
	serving  sync.WaitGroup

	life context.Context // ends when the node stops; nil on a sequential network
	end  context.CancelFunc

	// Guarded by net.mu.
	stopped error         // what its calls return once it has closed or crashed
	thawed  chan struct{} // not nil while frozen
	running int
}

func (e *endpoint) Addr() string { return e.addr }

func (e *endpoint) Handle(s Service, h Handler) error { return e.handlers.set(s, h) }

func (e *endpoint) Close() error {
	e.net.mu.Lock()
	e.stopLocked(coopcache.ErrClosed)
	e.net.mu.Unlock()
	e.serving.Wait()
	return nil
}

func (e *endpoint) stopLocked(cause error) {
	if e.stopped == nil {
		delete(e.net.endpoints, e.addr)
	}
	e.stopped = cause
	if e.end != nil {
		e.end()
	}
}

func (e *endpoint) Each(ctx context.Context, n int, f func(context.Context, int) bool) {
	if e.net.cfg.Sequential {
		eachInOrder(ctx, n, f)
	} else {
		each(ctx, n, f)
	}
}

func (e *endpoint) Call(ctx context.Context, addr string, req Request) (Message, error) {
	timeout, err := req.timeout(ctx, addr)
	if err != nil {
		return Message{}, err
	}
	x := exchange{net: e.net, from: e, service: req.Service, timeout: timeout}
	if err := x.begin(addr, req.Message); err != nil {
		return Message{}, err
	}
	if e.net.cfg.Sequential {
		return x.runInline(ctx, req.Message)
	}
	return x.run(ctx, req.Message)
}

// An exchange is one call on a Network.
type exchange struct {
	net            *Network
	from, to       *endpoint
	service        Service
	timeout        time.Duration
	request, reply fate
	admitted       bool // it holds one of the peer's MaxHandlers
}

// An answer is the peer's side of the outcome of a call.
type answer struct {
	msg Message
	err error
	fate
}

// begin sends the request. Unless that is lost, the peer cannot finish closing until end is called.
func (x *exchange) begin(addr string, req Message) error {
	n := x.net
	n.mu.Lock()
	if err := x.from.stopped; err != nil {
		n.mu.Unlock()
		return err
	}
	if x.to = n.endpoints[addr]; x.to == nil {
		n.mu.Unlock()
		return fmt.Errorf("%w: nothing listens at %s", ErrUnreachable, addr)
	}
	x.request, x.reply = n.drawLocked(x.from, x.to)
	n.sendLocked(x.from, x.to, req, &x.request)
	if !x.request.lost {
		x.to.serving.Add(1)
		n.deliveries.Add(1)
		if x.admitted = x.to.running < n.cfg.MaxHandlers; x.admitted {
			x.to.running++
		}
	}
	n.mu.Unlock()
	extra := n.report(Event{From: x.from.addr, To: addr, Service: x.service, Lost: x.request.lost, Message: req})
	x.request.delay = plus(x.request.delay, extra)
	return nil
}

func (x *exchange) end() {
	x.to.serving.Done()
	x.net.deliveries.Done()
}

func (n *Network) sendLocked(from, to *endpoint, m Message, f *fate) {
	frozen := n.cfg.Sequential && (from.thawed != nil || to.thawed != nil)
	f.lost = f.lost || frozen || n.isCutLocked(from.addr, to.addr)
	n.stats.Messages++
	n.stats.Bytes += int64(len(m.Head) + len(m.Body))
	if f.lost {
		n.stats.Lost++
	}
}

// report shows a message to the hooks, and returns its extra delay.
func (n *Network) report(ev Event) time.Duration {
	if n.cfg.OnMessage != nil {
		n.cfg.OnMessage(ev)
	}
	if n.cfg.ExtraDelay != nil {
		return max(n.cfg.ExtraDelay(ev), 0)
	}
	return 0
}

// serve runs the peer's handler. As over TCP, only the text of its error reaches the caller.
func (x *exchange) serve(ctx context.Context, req Message) (Message, error) {
	if !x.admitted {
		return Message{}, peerError(ErrOverloaded, x.to.addr, tooManyHandlers(x.net.cfg.MaxHandlers))
	}
	reply, err := x.to.handlers.serve(ctx, x.service, req.clipped(), x.net.log)
	if err != nil {
		return Message{}, peerError(ErrRemote, x.to.addr, err.Error())
	}
	return reply.clipped(), nil
}

func tooManyHandlers(limit int) string {
	return fmt.Sprintf("%d requests are under way (MaxHandlers)", limit)
}

// clipped returns m as TCP would deliver it: an empty part is nil, and an
// append by the receiver cannot write into the sender's memory.
func (m Message) clipped() Message {
	clip := func(b []byte) []byte {
		if len(b) == 0 {
			return nil
		}
		return b[:len(b):len(b)]
	}
	return Message{clip(m.Head), clip(m.Body)}
}

// respond frees the handler's place and sends its reply, unless that is late or a node has stopped.
func (x *exchange) respond(reply Message, err error, late bool) answer {
	n := x.net
	a := answer{msg: reply, err: err, fate: x.reply}
	n.mu.Lock()
	if x.admitted {
		x.to.running--
	}
	broken := x.brokenLocked()
	if broken == nil && !late {
		n.sendLocked(x.to, x.from, reply, &a.fate)
	}
	n.mu.Unlock()
	switch {
	case broken != nil:
		return answer{err: broken}
	case late:
		return answer{fate: fate{lost: true}}
	}
	extra := n.report(Event{From: x.to.addr, To: x.from.addr, Service: x.service, Reply: true, Lost: a.lost, Message: reply})
	a.delay = plus(a.delay, extra)
	return a
}

func (x *exchange) brokenLocked() error {
	if x.from.stopped == nil && x.to.stopped != nil {
		return fmt.Errorf("%w: %s stopped during the call", ErrUnreachable, x.to.addr)
	}
	return x.from.stopped
}
