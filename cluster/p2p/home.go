package p2p

// answerAsHome is the client's work as a keeper. It takes the asker's word that
// it is the key's home, since two clients may disagree while the ring changes.
func (c *Client) answerAsHome(q *request) reply {
	c.homeMu.Lock()
	defer c.homeMu.Unlock()
	switch q.op {
	case opAsk:
		return c.answerAsk(q)
	case opFill:
		return c.answerFill(q)
	default:
		return c.answerWrite(q)
	}
}

func (c *Client) answerAsk(q *request) reply {
	c.counts.asks.Add(1)
	c.ledger.asked(q)
	var it item
	var stored bool
	if c.cfg.Scheme.storesObjects() {
		it, stored = c.copies.get(q.key, q.stale)
	}
	if stored && c.busy(q) {
		if rep, ok := c.ledger.refer(q); ok {
			c.counts.busyReferrals.Add(1)
			return rep
		}
	}
	if stored && c.mayUpload(q.key, it.value) {
		c.ledger.received(q, it.version)
		return reply{status: statusHit, item: it}
	}
	if rep, ok := c.ledger.refer(q); ok {
		return rep
	}
	return c.ledger.grant(q)
}

func (c *Client) answerFill(q *request) reply {
	held, valid := c.ledger.end(q.id, q.version)
	if !valid {
		return reply{status: statusMiss}
	}
	c.ledger.received(q, held.version)
	c.copies.drop(q.key, held.version)
	return c.store(q, item{version: held.version, deadline: held.deadline})
}

func (c *Client) answerWrite(q *request) reply {
	stamp := item{version: c.ledger.write(q, c.copies.version(q.key)), deadline: c.floors.deadline()}
	if !q.own { // or the writer applies it; twice would void a load that began in between
		c.copies.overwrite(q.key, q.id, stamp.version)
	}
	if q.op == opDelete {
		return reply{status: statusDone, item: stamp}
	}
	c.ledger.received(q, stamp.version)
	return c.store(q, stamp)
}

// store keeps the value of a fill or a put, with the home's own version and deadline.
func (c *Client) store(q *request, stamp item) reply {
	if c.cfg.Scheme.storesObjects() && q.flags&flagNoValue == 0 {
		it := stamp
		it.value, it.expires = q.value, q.expires
		c.copies.keep(q.key, q.id, it, "")
	}
	return reply{status: statusDone, item: stamp}
}
