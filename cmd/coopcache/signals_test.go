//go:build unix

package main

import (
	"bufio"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"
)

func TestHangupAndALogThatNobodyReadsDoNotEndTheProcess(t *testing.T) {
	origin := startBrokenOrigin(t)
	cmd := exec.CommandContext(t.Context(), os.Args[0], "serve", "-listen", "127.0.0.1:0", "-origin", origin.URL)
	cmd.Env = append(os.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0")
	_, stdinErr := cmd.StdinPipe()
	log, err := cmd.StderrPipe()
	if err != nil || stdinErr != nil || cmd.Start() != nil {
		t.Fatal("the process did not start")
	}
	line, _ := bufio.NewReader(log).ReadString('\n')
	addr := regexp.MustCompile(`127\S+`).FindString(line)
	log.Close()
	_ = cmd.Process.Signal(syscall.SIGHUP)
	_, _, _ = request(http.MethodGet, "http://"+addr) // which is logged
	_ = cmd.Process.Signal(syscall.SIGTERM)
	if err := cmd.Wait(); err != nil {
		t.Fatal(err)
	}
}
