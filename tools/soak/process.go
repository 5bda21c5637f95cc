//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// patience bounds the wait for a process to serve, to be ready or to exit.
const patience = time.Minute

// tiedToUs has the kernel end a child if this process is killed, and keeps a terminal's signals from it.
func tiedToUs() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
}

// A process is a member or a station, through all its restarts.
type process struct {
	name, logFile string
	args          []string
	addrs         map[string]string // by flag, as the first start bound them

	// epoch is odd from when the process serves until just before it is signalled.
	epoch atomic.Int64

	cmd    *exec.Cmd
	exited chan struct{}
}

var servingLine = regexp.MustCompile(`is serving" (.*)\n`)

// start returns when the process serves. A restart binds the ports of the first start.
func (p *process) start(ctx context.Context) error {
	log, err := os.OpenFile(p.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd, exited := exec.Command(p.args[0], p.args[1:]...), make(chan struct{})
	cmd.Stderr, cmd.SysProcAttr = log, tiedToUs()
	earlier := len(p.log())
	if err := cmd.Start(); err != nil {
		return err
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // the status is in ProcessState
	}()
	var line []string
	if err := p.await(ctx, "serve", func() bool {
		line = servingLine.FindStringSubmatch(p.log()[earlier:])
		return line != nil
	}); err != nil {
		return err
	}
	if p.addrs == nil {
		p.keepAddrs(line[1])
	}
	p.epoch.Add(1)
	return nil
}

func (p *process) keepAddrs(attributes string) {
	p.addrs = map[string]string{}
	for attribute := range strings.FieldsSeq(attributes) {
		flag, addr, _ := strings.Cut(attribute, "=")
		p.addrs[flag] = addr
		p.args = append(p.args, "-"+attribute)
	}
}

func (p *process) log() string {
	text, _ := os.ReadFile(p.logFile) // a log that is lost shows as a process that never serves
	return string(text)
}

func (p *process) failure(what string) error {
	log := p.log()
	return fmt.Errorf("%s %s; its log ends:\n%s", p.name, what, log[max(0, len(log)-4000):])
}

func (p *process) await(ctx context.Context, what string, done func() bool) error {
	for limit := time.After(patience); !done(); {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-p.exited:
			return p.failure("exited, and did not " + what)
		case <-limit:
			return p.failure(fmt.Sprintf("did not %s within %v", what, patience))
		case <-time.After(50 * time.Millisecond):
		}
	}
	return nil
}

func (p *process) awaitReady(ctx context.Context) error {
	return p.await(ctx, "become ready", func() bool {
		_, err := p.admin(ctx, http.MethodGet, "/healthz")
		return err == nil
	})
}

// stop is an error if the process had died already, or if SIGTERM does not end it cleanly.
func (p *process) stop(signal syscall.Signal) error {
	p.epoch.Add(1)
	if err := p.cmd.Process.Signal(signal); err != nil {
		return p.failure("had exited by itself")
	}
	select {
	case <-p.exited:
	case <-time.After(patience):
		_ = p.cmd.Process.Signal(syscall.SIGQUIT) // for the stacks
		<-p.exited
	}
	if signal == syscall.SIGTERM && !p.cmd.ProcessState.Success() {
		return p.failure("ended with " + p.cmd.ProcessState.String())
	}
	return nil
}

func (p *process) kill() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill() // fails if it has exited already
		<-p.exited
	}
}

var httpClient = &http.Client{Timeout: requestTimeout, Transport: &http.Transport{MaxIdleConnsPerHost: 4}}

func request(ctx context.Context, method, url string) (*http.Response, []byte, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return nil, nil, err
	}
	resp, err := httpClient.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return resp, body, err
}

func (p *process) admin(ctx context.Context, method, path string) (string, error) {
	resp, body, err := request(ctx, method, "http://"+p.addrs["admin"]+path) //nolint:bodyclose // request has closed it
	if err == nil && resp.StatusCode != http.StatusOK {
		err = errors.New(path + ": " + resp.Status + ": " + strings.TrimSpace(string(body)))
	}
	return string(body), err
}
