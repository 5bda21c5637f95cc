// Command clientrouting runs 2HRCS on loopback: three caches of unequal capacity,
// a directory, and a client that routes its own requests. It prints each cache's
// utilisation as balancing relieves the small ones, as one URL goes viral, and as
// a cache and then the directory die.
//
// It steps a clock of its own, so that it ends in seconds and always prints the
// same. In production leave out Clock and Manual, and each part keeps time itself.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/hashring/balance"
)

const requestsPerSecond = 1800

var caches = []struct {
	id       string
	capacity float64
}{{"small", 500}, {"medium", 750}, {"large", 2000}}

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// steppedClock tells a time that the program sets.
type steppedClock struct {
	coopcache.SystemClock
	now time.Time
}

func (c *steppedClock) Now() time.Time { return c.now }

func run(ctx context.Context, out io.Writer) error {
	clock, quiet := &steppedClock{}, slog.New(slog.DiscardHandler)

	// Each cache puts a meter in front of its handler.
	var (
		members []coopcache.Member
		meters  []*balance.Meter
		servers []*httptest.Server
	)
	for _, c := range caches {
		meter, err := balance.NewMeter(balance.MeterConfig{Capacity: c.capacity, Clock: clock, Manual: true})
		if err != nil {
			return err
		}
		defer meter.Close()
		server := httptest.NewServer(meter.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintln(w, "served by", c.id)
		})))
		defer server.Close()
		members = append(members, coopcache.Member{ID: c.id, Addr: server.Listener.Addr().String()})
		meters, servers = append(meters, meter), append(servers, server)
	}

	// The directory is told no weights. It learns the capacities from the meters.
	directory, err := balance.NewDirectory(balance.DirectoryConfig{Members: members, Timeout: time.Minute, Logger: quiet, Manual: true})
	if err != nil {
		return err
	}
	defer directory.Close()
	directoryServer := httptest.NewServer(directory)
	defer directoryServer.Close()

	// The client needs only the directory's URL.
	router, err := balance.NewRouter(balance.RouterConfig{
		Directory: directoryServer.URL, NoDirect: true, Timeout: time.Minute, Clock: clock, Logger: quiet, Seed: 1, Manual: true,
	})
	if err != nil {
		return err
	}
	defer router.Close()
	users := newUsers(&http.Client{Transport: router})

	fmt.Fprintf(out, "%-22s%-13s%-13s%s\n", "", caches[0].id, caches[1].id, caches[2].id)
	for _, second := range []struct {
		label string
		event func()
	}{
		{label: "plain ring"},
		{label: "balanced"},
		{"one URL takes 40%", func() { users.viral = 0.4 }},
		{label: "balanced"},
		{"medium dies", servers[1].Close},
		{}, {},
		{label: "balanced"},
		{"the directory dies", directoryServer.Close},
	} {
		if second.event != nil {
			second.event()
		}
		directory.Step(ctx)
		router.Step(ctx)
		if err := users.browse(requestsPerSecond); err != nil {
			return err
		}
		clock.now = clock.now.Add(time.Second)
		fmt.Fprintf(out, "%-20s", second.label)
		for _, meter := range meters {
			meter.Step(ctx)
			report := meter.Report()
			fmt.Fprintf(out, "%4.0f%% %-7s", 100*report.Load/report.Capacity, report.Flag)
		}
		fmt.Fprintln(out)
	}
	_, err = fmt.Fprintf(out, "all %d requests were answered\n", router.Stats().Requests)
	return err
}

// users ask for pages of which a few are popular. The site's name is never looked up.
type users struct {
	client *http.Client
	random *rand.Rand
	pages  *rand.Zipf
	viral  float64 // the share of one URL
}

func newUsers(client *http.Client) *users {
	random := rand.New(rand.NewPCG(1, 1))
	return &users{client: client, random: random, pages: rand.NewZipf(random, 1.01, 10, 5000)}
}

func (u *users) browse(requests int) error {
	for range requests {
		url := fmt.Sprint("http://www.example/page/", u.pages.Uint64())
		if u.random.Float64() < u.viral {
			url = "http://www.example/viral"
		}
		resp, err := u.client.Get(url)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, resp.Body)
		resp.Body.Close()
		if err != nil {
			return err
		}
	}
	return nil
}
