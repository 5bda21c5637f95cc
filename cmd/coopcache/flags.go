package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/edge/stack"
)

// A usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// parseFlags parses args, which may hold nothing but flags. For -h it prints
// the synopsis and the flags, and returns flag.ErrHelp.
func parseFlags(flags *flag.FlagSet, synopsis string, args []string, std stdio) error {
	flags.SetOutput(io.Discard)
	switch err := flags.Parse(args); {
	case errors.Is(err, flag.ErrHelp):
		fmt.Fprintf(std.out, "Usage: %s\n\n", synopsis)
		flags.SetOutput(std.out)
		flags.PrintDefaults()
		return err
	case err != nil:
		return usageError{err}
	case flags.NArg() > 0:
		return usagef("unexpected argument %q; this command takes only flags", flags.Arg(0))
	}
	return nil
}

// needs refuses any of the named flags, which would do nothing without what.
func needs(flags *flag.FlagSet, what string, names ...string) (err error) {
	flags.Visit(func(f *flag.Flag) {
		if slices.Contains(names, f.Name) {
			err = usagef("-%s needs %s", f.Name, what)
		}
	})
	return err
}

// A byteSize is a flag such as 64MiB, 1.5GB or a plain number of bytes.
type byteSize int64

func (s *byteSize) String() string { return stack.Size(*s).String() }

func (s *byteSize) Set(text string) error { return (*stack.Size)(s).UnmarshalText([]byte(text)) }

// A commaList is a flag that takes values between commas, and may be repeated.
type commaList []string

func (l *commaList) String() string { return strings.Join(*l, ",") }

func (l *commaList) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item != "" {
			*l = append(*l, item)
		}
	}
	return nil
}
