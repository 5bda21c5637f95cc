package main

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
)

const clientsLog = "client,url,size\nann,/a,100\nbob,/a,100\ncy,/b,100\nann,/b,100\n"

func TestSimRunsAllSixP2PSchemes(t *testing.T) {
	var schemes []string
	for line := range strings.Lines(mustSimulate(t, clientsLog, "-trace - -scheme p2p -size 1000 -json")) {
		var got struct {
			Scheme   string
			Hits     int
			Settings struct{ Scheme string }
		}
		if err := json.Unmarshal([]byte(line), &got); err != nil || got.Scheme != "p2p" || got.Hits != 2 {
			t.Errorf("got %+v, %v; want two hits", got, err)
		}
		schemes = append(schemes, got.Settings.Scheme)
	}
	if want := []string{"home-store", "directory", "hybrid", "popular", "history", "index"}; !slices.Equal(schemes, want) {
		t.Errorf("ran %v, want %v", schemes, want)
	}
}

func TestSimSweepsThePopularDirectoryOnlyWhereThereIsOne(t *testing.T) {
	out := mustSimulate(t, clientsLog, "-trace - -p2p Hybrid,popular -popular 10,20 -size 1000 -json")
	if strings.Count(out, "\n") != 3 || !strings.Contains(out, `"max_popular":20`) {
		t.Errorf("got %s", out)
	}
}

func TestSimRefusesBadP2PFlags(t *testing.T) {
	for args, cause := range map[string]string{
		"-p2p squirrel": "home-store", "-popular 0": "-popular", "-p2p-proxies 0": "-p2p-proxies",
		"-p2p-nodes -1": "clients", "-neighbors 17": "Neighbors", "-max-age -1s": "MaxAge",
	} {
		_, err := simulate(t, clientsLog, "-trace - "+args)
		if !errors.As(err, new(usageError)) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gave %v, want a usage error that names %s", args, err, cause)
		}
	}
}
