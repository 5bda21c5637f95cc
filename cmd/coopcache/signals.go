package main

import (
	"os"
	"os/signal"
	"syscall"
)

// catchSignals keeps the process alive through a SIGHUP, and through the loss of
// whoever reads its output, until release is called.
func catchSignals() (hangups <-chan os.Signal, release func()) {
	// Once it is caught, SIGPIPE comes for every broken socket too, and would crowd a SIGHUP out of one channel.
	pipes, hups := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(pipes, syscall.SIGPIPE)
	signal.Notify(hups, syscall.SIGHUP)
	return hups, func() {
		signal.Stop(pipes)
		signal.Stop(hups)
		close(hups)
	}
}
