package read

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/internal/intake"
)

// MaxSentinels bounds cluster.Config.Errors, so that their names fit beside an error's text.
const MaxSentinels = 64

// The names follow the text, since an owner of the first release passes on nothing else:
//
//	no such user [is 1f3a9c0277d4e6b8 ...]
const (
	namesBegin   = " [is"
	namesEnd     = "]"
	maxErrorText = 2900
)

// Sentinels are the errors that keep their identity between nodes. A sentinel's name
// is the hash of its text, so the nodes' lists need not have one order or one length.
type Sentinels struct {
	errs  []error
	names []string
}

// NewSentinels returns the user's sentinels, and those that always travel.
func NewSentinels(listed []error) (s Sentinels, err error) {
	if len(listed) > MaxSentinels {
		return s, fmt.Errorf("there are %d Errors; want at most %d", len(listed), MaxSentinels)
	}
	for _, e := range slices.Concat([]error{coopcache.ErrTooLarge, context.DeadlineExceeded, intake.ErrTextMatters}, listed) {
		if e == nil {
			return s, errors.New("one of the Errors is nil; want sentinels such as sql.ErrNoRows")
		}
		name := fmt.Sprintf("%016x", xxh3.HashString(e.Error()))
		if i := slices.Index(s.names, name); i < 0 {
			s.errs, s.names = append(s.errs, e), append(s.names, name)
		} else if !errors.Is(e, s.errs[i]) {
			return s, fmt.Errorf("two of the Errors have the text %q; want a different one for each, since it names them between nodes", e.Error())
		}
	}
	return s, nil
}

// outcome returns how a lease ends whose loader returned err.
func (s *Sentinels) outcome(err error) protocol.Outcome {
	text, names := err.Error(), ""
	for i, sentinel := range s.errs {
		if errors.Is(err, sentinel) {
			names += " " + s.names[i]
		}
	}
	if names != "" || strings.Contains(text, namesBegin) { // the loader's own words must not pass for names
		text = text[:min(len(text), maxErrorText)] + namesBegin + names + namesEnd
	}
	if errors.Is(err, coopcache.ErrNotFound) {
		return protocol.Outcome{Status: protocol.Miss, Text: text}
	}
	return protocol.Outcome{Status: protocol.Failed, Text: text}
}

// err is the reverse of outcome.
func (s *Sentinels) err(o protocol.Outcome) error {
	remote := &remoteError{text: o.Text}
	if at := strings.LastIndex(o.Text, namesBegin); at >= 0 && strings.HasSuffix(o.Text, namesEnd) {
		remote.text = o.Text[:at]
		for name := range strings.FieldsSeq(o.Text[at+len(namesBegin) : len(o.Text)-len(namesEnd)]) {
			if i := slices.Index(s.names, name); i >= 0 {
				remote.is = append(remote.is, s.errs[i])
			}
		}
	}
	switch {
	case o.Status != protocol.Miss:
		remote.text, remote.is = ErrLoad.Error()+": "+remote.text, append(remote.is, ErrLoad)
	case remote.is == nil:
		return coopcache.ErrNotFound
	default:
		remote.is = append(remote.is, coopcache.ErrNotFound)
	}
	return remote
}

// A remoteError is what is left of an error that a loader returned on another node.
type remoteError struct {
	text string
	is   []error
}

func (e *remoteError) Error() string   { return e.text }
func (e *remoteError) Unwrap() []error { return e.is }
