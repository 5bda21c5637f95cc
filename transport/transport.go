package transport

import (
	"context"
	"errors"
	"time"

	"github.com/coopcache/coopcache"
)

// The limits of one [Message].
const (
	MaxHeadSize = 1 << 20
	MaxBodySize = coopcache.MaxValueSize + 64<<10 // a value, and room to seal or sign it
)

// DefaultTimeout bounds a [Request] that sets no timeout.
const DefaultTimeout = 5 * time.Second

// A Service names one protocol among those that share a transport.
type Service uint8

// The services of this library. Numbers from ServiceUser up are free for yours.
const (
	ServiceDHT    Service = 1
	ServiceBackup Service = 2
	ServiceArray  Service = 3
	ServiceP2P    Service = 4
	ServiceUser   Service = 128
)

// A Message is a request or a reply. It has two parts so that a value travels
// without being copied next to its description.
//
// Both parts are read-only once sent. The receiver may keep Body for good, but
// a [Handler] must copy whatever it keeps of Head.
type Message struct {
	Head []byte // the operation, the key and other small fields
	Body []byte // an object's value, if any
}

// A Request is a message for one service of a peer.
type Request struct {
	Service Service

	// Timeout bounds the whole call, connecting included. The transport keeps
	// this time, so that a simulated network can keep it on a simulated clock.
	// The default is [DefaultTimeout].
	Timeout time.Duration

	Message
}

// A Handler answers one request. It may block and make calls of its own. Its
// context ends when the request times out or the transport closes.
type Handler func(ctx context.Context, req Message) (Message, error)

// A Transport is one node's end of a network. It is safe for concurrent use.
type Transport interface {
	// Addr returns the address at which peers reach this node.
	Addr() string

	// Handle makes h answer a service. A service that already has a handler is
	// an error; a nil h removes the handler.
	Handle(s Service, h Handler) error

	// Call sends a request and waits for its reply. It never retries.
	Call(ctx context.Context, addr string, req Request) (Message, error)

	// Each runs f(ctx, 0) to f(ctx, n-1) at once, and returns when all have
	// returned. When one returns true the context of the others ends. Protocols
	// use it in place of goroutines, so that a simulated network can run the
	// calls in a fixed order.
	Each(ctx context.Context, n int, f func(ctx context.Context, i int) (done bool))

	// Close ends the calls under way and waits for the handlers to return.
	Close() error
}

// The errors of [Transport.Call], beside the context's, [coopcache.ErrTooLarge]
// and [coopcache.ErrClosed].
var (
	// ErrUnreachable means that there is no connection to the peer, or that it broke.
	ErrUnreachable = errors.New("transport: peer unreachable")

	// ErrTimeout means that no reply came in time. The peer may have acted on the request.
	ErrTimeout = errors.New("transport: call timed out")

	// ErrOverloaded means that a bound here or at the peer refused the request before any handler saw it.
	ErrOverloaded = errors.New("transport: overloaded")

	// ErrRemote means that the peer is alive, but its handler failed or it has none for the service.
	ErrRemote = errors.New("transport: peer answered with an error")
)
