//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
)

// A fleet is four members and three stations. The first two of each are never stopped.
type fleet struct{ members, stations []*process }

// capped is the member whose -max-conns the overload passes.
const capped = 1

func (f *fleet) all() []*process    { return slices.Concat(f.members, f.stations) }
func (f *fleet) steady() []*process { return slices.Concat(f.members[:2], f.stations[:2]) }

// start binds every port on host. The caches are small, so that they fill early and a leak stands out.
func (f *fleet) start(ctx context.Context, o options, dir, host, origin string) error {
	arraySecret, stationSecret, anyPort := filepath.Join(dir, "array.secret"), filepath.Join(dir, "station.secret"), host+":0"
	if err := errors.Join(os.WriteFile(arraySecret, []byte(rand.Text()), 0o600), os.WriteFile(stationSecret, []byte(rand.Text()), 0o600)); err != nil {
		return err
	}
	add := func(to *[]*process, name, command string, flags ...string) error {
		args := append([]string{o.command, command, "-id", name, "-listen", anyPort, "-admin", anyPort}, flags...)
		p := &process{name: name, logFile: filepath.Join(dir, name+".log"), args: args}
		*to = append(*to, p)
		return p.start(ctx)
	}
	for i := range 3 {
		flags := append(each("-join", f.stations, "listen"), "-secret-file", stationSecret, "-memory", "64MiB", "-copies", "2")
		if err := add(&f.stations, fmt.Sprint("station", i+1), "station", flags...); err != nil {
			return err
		}
	}
	for i := range 4 {
		name := fmt.Sprint("member", i+1)
		flags := slices.Concat(each("-join", f.members, "gossip-listen"), each("-backup", f.stations, "listen"), []string{
			"-origin", origin, "-memory", "16MiB", "-disk", filepath.Join(dir, name), "-disk-size", "16MiB", "-access-log", os.DevNull,
			"-peer-listen", anyPort, "-gossip-listen", anyPort, "-secret-file", arraySecret, "-backup-secret-file", stationSecret,
		})
		if i == capped {
			flags = append(flags, "-max-conns", strconv.Itoa(4*o.conns))
		}
		if err := add(&f.members, name, "serve", flags...); err != nil {
			return err
		}
	}
	for _, p := range f.members {
		if err := p.awaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

// each returns flag once for each process, with the address that it bound for another.
func each(flag string, processes []*process, bound string) (args []string) {
	for _, p := range processes {
		args = append(args, flag, p.addrs[bound])
	}
	return args
}

// stop ends the processes as an operator does.
func (f *fleet) stop() (err error) {
	for _, p := range f.all() {
		err = errors.Join(err, p.stop(syscall.SIGTERM))
	}
	return err
}

func (f *fleet) kill() {
	for _, p := range f.all() {
		p.kill()
	}
}
