package main

import (
	"flag"
	"fmt"
	"slices"
	"strings"
)

// An option is a flag that sets a key of package edge's configuration.
type option struct {
	flag, key string
	byDefault string // for the help alone; noValue for a flag that takes none
	usage     string
}

const (
	noValue = "(switch)"
	aList   = "(list)" // in place of a default: the flag may be repeated, and its values add up
)

// A choice is an option, and what the command line has said for it.
type choice struct {
	option
	text  string
	given bool
}

func (c *choice) String() string   { return c.text }
func (c *choice) IsBoolFlag() bool { return c.byDefault == noValue }

func (c *choice) Set(text string) error {
	if c.given && c.byDefault == aList {
		text = c.text + "," + text
	}
	c.text, c.given = text, true
	return nil
}

type choices []*choice

func register(flags *flag.FlagSet, tables ...[]option) (all choices) {
	for _, o := range slices.Concat(tables...) {
		c := &choice{option: o}
		if o.byDefault != "" && o.byDefault != noValue && o.byDefault != aList {
			o.usage += fmt.Sprintf(" (default %s)", o.byDefault)
		}
		flags.Var(c, o.flag, o.usage)
		all = append(all, c)
	}
	return all
}

// apply sets the key of each flag that was given.
func (all choices) apply(set func(key, text string) error) error {
	for _, c := range all.given() {
		if err := set(c.key, c.text); err != nil {
			return err
		}
	}
	return nil
}

// given returns the choices that the command line has made.
func (all choices) given() choices {
	return slices.DeleteFunc(slices.Clone(all), func(c *choice) bool { return !c.given })
}

// inFlags words an error with flags in the place of their keys.
func (all choices) inFlags(err error) error {
	if err == nil {
		return nil
	}
	var pairs []string
	for _, c := range all {
		pairs = append(pairs, "`"+c.key+"`", "-"+c.flag)
	}
	return reworded{err, strings.NewReplacer(pairs...).Replace(err.Error())}
}

type reworded struct {
	cause error
	text  string
}

func (r reworded) Error() string { return r.text }
func (r reworded) Unwrap() error { return r.cause }
