package main

import (
	"context"
	"flag"
	"fmt"
	"log/slog"

	"github.com/coopcache/coopcache/edge"
)

const defaultListen = "127.0.0.1:8080"

// A serveLine is the command line of serve or check.
type serveLine struct {
	file   string
	chosen choices
}

func parseServe(name, synopsis string, args []string, std stdio) (*serveLine, error) {
	flags := flag.NewFlagSet(name, flag.ContinueOnError)
	line := &serveLine{chosen: register(flags, serveOptions, commonOptions, arrayOptions, peerOptions)}
	flags.StringVar(&line.file, "config", "", "YAML `file` of settings, sites and rules, which flags override; SIGHUP reloads it")
	return line, parseFlags(flags, synopsis, args, std)
}

// config reads any file afresh, and lays the flags over it.
func (l *serveLine) config() (cfg edge.Config, err error) {
	if l.file != "" {
		if cfg, err = edge.LoadConfig(l.file); err != nil {
			return cfg, err
		}
	}
	err = l.chosen.apply(cfg.Set)
	if cfg.Listen == "" && cfg.TLS.Listen == "" {
		cfg.Listen = defaultListen
	}
	return cfg, err
}

// explain names each setting in an error as the operator gave it.
func (l *serveLine) explain(err error) error {
	if l.file == "" {
		return append(l.chosen, &choice{option: option{flag: "config", key: "sites"}}).inFlags(err)
	}
	return l.chosen.given().inFlags(err)
}

func runServe(ctx context.Context, args []string, std stdio) error {
	line, err := parseServe("serve", "coopcache serve (-origin URL | -forward | -config FILE) [flags]", args, std)
	if err != nil {
		return err
	}
	hangups, release := catchSignals()
	defer release()
	cfg, err := line.config()
	if err != nil {
		return line.explain(err)
	}
	cfg.LimitHeap, cfg.Logger, cfg.AccessLog.Output = true, slog.New(slog.NewTextHandler(std.err, nil)), std.out
	node, err := edge.Open(cfg)
	if err != nil {
		return line.explain(err)
	}
	go func() {
		for range hangups {
			node.ReopenLog()
			_, _ = node.Reload(line.config) // it logs the outcome
		}
	}()
	return line.explain(node.Run(ctx))
}

func runCheck(_ context.Context, args []string, std stdio) error {
	line, err := parseServe("check", "coopcache check -config FILE [any flags of serve]", args, std)
	if err != nil {
		return err
	}
	if len(args) == 0 {
		return usagef("want -config FILE")
	}
	cfg, err := line.config()
	if err == nil {
		err = cfg.Check()
	}
	if err == nil {
		fmt.Fprintln(std.out, "ok")
	}
	return line.explain(err)
}
