package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
)

// ErrReadOnly is the result of a Put when the proxy is the source of all objects.
var ErrReadOnly = errors.New("p2p: the proxy loads objects itself, and takes none from clients")

// Put stores obj here and at the key's keeper. Other clients may return the
// earlier object for up to Config.MaxAge. If the keeper cannot be told, that is
// an error, though the write has taken effect here. A version in the top eighth
// of the range is refused with [coopcache.ErrTooLarge], since no write could follow it.
func (c *Client) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if err := cmp.Or(coopcache.CheckSize(key, obj.Value), checkPutVersion(obj.Version)); err != nil {
		return err
	}
	q := request{op: opPut, key: key, item: item{value: obj.Value, version: obj.Version, expires: obj.Expires}}
	if !c.cfg.Scheme.storesObjects() {
		q.flags, q.value = flagNoValue, nil
	}
	return c.write(ctx, &q, obj.Value)
}

// Delete removes the key here and at its keeper, as [Client.Put] replaces it.
func (c *Client) Delete(ctx context.Context, key string) error {
	if len(key) > coopcache.MaxKeySize {
		return nil // never stored
	}
	return c.write(ctx, &request{op: opDelete, key: key}, nil)
}

// write has the keeper order a put or delete, and applies it here.
func (c *Client) write(ctx context.Context, q *request, value []byte) error {
	if c.closed.Load() {
		return coopcache.ErrClosed
	}
	q.from, q.id = c.from, dht.Hash(q.key)
	q.stale = max(c.copies.version(q.key), c.floors.of(q.id))
	addr, rep, err := c.callKeeper(ctx, q)
	switch {
	case err != nil:
	case rep.status == statusRefused:
		return ErrReadOnly
	case rep.status != statusDone && differ(rep.scheme, c.cfg.Scheme):
		err = fmt.Errorf("%s has the scheme %s, and this client %s", addr, rep.scheme, c.cfg.Scheme)
	case rep.status != statusDone || rep.version <= q.stale:
		err = fmt.Errorf("%s answered with status %d and version %d", addr, rep.status, rep.version)
	}
	var got found
	if err == nil {
		got = found{item: item{version: rep.version, deadline: rep.deadline}, keeper: c.listedAt(addr)}
	} else {
		got.version, got.deadline = max(c.floors.next(q.id, q.stale), q.version), c.floors.deadline()
		err = fmt.Errorf("p2p: the write of %.80q has not reached its keeper: %w", q.key, err)
	}
	// The object comes first, so that the waiters of the flight that is voided find it.
	if q.op == opPut {
		got.value, got.expires = value, q.expires
		c.copies.keep(q.key, q.id, got.item, got.keeper)
	}
	c.copies.overwrite(q.key, q.id, got.version)
	return err
}
