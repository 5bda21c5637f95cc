package main

import (
	"os"
	"os/signal"
	"syscall"
)

// catchSignals keeps a service alive through a SIGHUP, which is left in s.hangups,
// and through the loss of whoever reads its output.
func (s *service) catchSignals() {
	// Once it is caught, SIGPIPE comes for every broken socket too, and would crowd a SIGHUP out of one channel.
	pipes := make(chan os.Signal, 1)
	signal.Notify(pipes, syscall.SIGPIPE)
	signal.Notify(s.hangups, syscall.SIGHUP)
	s.open.add(closerFunc(func() {
		signal.Stop(pipes)
		signal.Stop(s.hangups)
		close(s.hangups)
	}))
}
