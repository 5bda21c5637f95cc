package caddycache

import (
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func parseApp(d *caddyfile.Dispenser, earlier any) (any, error) {
	d.Next()
	if earlier != nil {
		return nil, d.Err("coopcache is given twice; a process has one cache")
	}
	var a App
	err := block(d, options{
		"memory":           words(1, &a.Memory),
		"disk":             words(1, &a.Disk.Dir, &a.Disk.Size),
		"store_set_cookie": func(d *caddyfile.Dispenser) error { a.StoreSetCookie = true; return words(0)(d) },
		"stale_if_error":   duration(&a.StaleIfError),
		"stale_if_unreachable": func(d *caddyfile.Dispenser) error {
			a.StaleIfUnreachable = new(caddy.Duration)
			return duration(a.StaleIfUnreachable)(d)
		},
		"array": a.Array.parse,
		"peers": a.Peers.parse,
	})
	return httpcaddyfile.App{Name: name, Value: caddyconfig.JSON(a, nil)}, err
}

func (a *Array) parse(d *caddyfile.Dispenser) error {
	return block(d, options{
		"name":             words(1, &a.Name),
		"id":               words(1, &a.ID),
		"peer_listen":      words(1, &a.PeerListen),
		"gossip_listen":    words(1, &a.GossipListen),
		"gossip_advertise": words(1, &a.GossipAdvertise),
		"placer":           words(1, &a.Placer),
		"hash_by":          words(1, &a.HashBy),
		"quorum":           words(1, &a.Quorum),
		"weight":           parsed(&a.Weight, "a number", func(s string) (float64, error) { return strconv.ParseFloat(s, 64) }),
		"copies":           parsed(&a.Copies, "a whole number", strconv.Atoi),
		"join": func(d *caddyfile.Dispenser) error {
			if d.CountRemainingArgs() == 0 {
				return d.ArgErr()
			}
			a.Join = append(a.Join, d.RemainingArgs()...)
			return nil
		},
	})
}

func (p *Peers) parse(d *caddyfile.Dispenser) error {
	return block(d, options{"secret_file": words(1, &p.SecretFile), "advertise": words(1, &p.Advertise)})
}

func parseHandler(helper httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	h := new(Handler)
	return h, h.UnmarshalCaddyfile(helper.Dispenser)
}

// UnmarshalCaddyfile reads the directive:
//
//	coopcache [<matcher>] {
//		default_ttl <duration>
//		variant     <text>
//	}
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	err := block(d, options{"default_ttl": duration(&h.DefaultTTL), "variant": words(1, &h.Variant)})
	if errors.Is(err, errUnknownOption) {
		return d.Errf("unknown option %q, want default_ttl or variant; the store is set up in the global options", d.Val())
	}
	return err
}

// An option reads the rest of the line, or the block, that begins with its name.
type option func(*caddyfile.Dispenser) error

type options map[string]option

var errUnknownOption = errors.New("unknown option")

func block(d *caddyfile.Dispenser, known options) error {
	if d.NextArg() {
		return d.ArgErr()
	}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		read := known[d.Val()]
		if read == nil {
			return d.Errf("%w %q, want one of %s", errUnknownOption, d.Val(), strings.Join(slices.Sorted(maps.Keys(known)), ", "))
		}
		if err := read(d); err != nil {
			return err
		}
	}
	return nil
}

// words reads at least the required number of arguments, and no more than there are places for.
func words(required int, places ...*string) option {
	return func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) < required || len(args) > len(places) {
			return d.ArgErr()
		}
		for i, arg := range args {
			*places[i] = arg
		}
		return nil
	}
}

func parsed[T any](place *T, want string, parse func(string) (T, error)) option {
	return func(d *caddyfile.Dispenser) (err error) {
		key, text := d.Val(), ""
		if err := words(1, &text)(d); err != nil {
			return err
		}
		if *place, err = parse(text); err != nil {
			return d.Errf("%s is %q, want %s", key, text, want)
		}
		return nil
	}
}

func duration(place *caddy.Duration) option {
	return parsed(place, "a duration such as 10m", func(text string) (caddy.Duration, error) {
		d, err := caddy.ParseDuration(text)
		return caddy.Duration(d), err
	})
}
