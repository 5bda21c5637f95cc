package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache/sim"
)

// A simEvent is an event whose place may be a share of a trace that is not yet read.
type simEvent struct {
	sim.Event
	afterShare float64
}

func (e simEvent) in(s sim.Summary) sim.Event {
	e.After += int64(e.afterShare * float64(s.Requests))
	return e.Event
}

func parseSimEvent(text string) (e simEvent, err error) {
	when, rest, _ := strings.Cut(text, ":")
	action, who, _ := strings.Cut(rest, ":")
	e.Action = sim.Action(strings.ToLower(action))
	if share, ok := parsePercent(when); ok {
		e.afterShare = share
	} else if n, err := strconv.ParseInt(when, 10, 64); err == nil {
		e.After = n
	} else if e.At, err = time.ParseDuration(when); err != nil {
		return e, fmt.Errorf("%q is no place in a trace; want a count of requests, a percentage, or a time such as 90m", when)
	}
	if share, ok := parsePercent(who); ok {
		e.Share = share
	} else if n, notNumber := strconv.Atoi(who); notNumber == nil {
		e.Count = n
	} else {
		err = (*commaList)(&e.Nodes).Set(who)
	}
	return e, err
}
