// Array-kills fills three member processes with objects on disk, and kills one, two and
// all of them with purges just before and between. It prints what still hits, whether a
// purge was undone, and how soon each is ready. Then a fourth member joins.
// It fails if an object is back after its purge, or under 95% hit, or the newcomer is
// ready without its share. docs/array.md has its results.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache/cluster"
)

const (
	memberEnv = "ARRAY_KILLS_MEMBER"
	batch     = 50_000 // keys that are filled before the change logs are waited for
	purges    = 100    // at a time
	samples   = 20_000
)

func main() {
	log.SetFlags(0)
	var err error
	if text := os.Getenv(memberEnv); text != "" {
		var s setup
		if err = json.Unmarshal([]byte(text), &s); err == nil {
			err = runMember(s)
		}
	} else {
		objects := flag.Int("objects", 2_000_000, "`number` on each member's disk, where one takes about 350 bytes")
		verbose := flag.Bool("v", false, "show the members' logs")
		flag.Parse()
		err = run(*objects*3/2, *verbose)
	}
	if err != nil {
		log.Fatal("array-kills: ", err)
	}
}

// A process is one member, running or not.
type process struct {
	setup
	cmd *exec.Cmd
	in  *json.Encoder
	out *json.Decoder
}

func (p *process) start() (r report, err error) {
	self, err := os.Executable()
	if err != nil {
		return r, err
	}
	text, _ := json.Marshal(p.setup) // of strings and numbers
	cmd := exec.Command(self)
	cmd.Env, cmd.Stderr = append(os.Environ(), memberEnv+"="+string(text)), os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		return r, err
	}
	p.cmd, p.in, p.out = cmd, json.NewEncoder(in), json.NewDecoder(out)
	return r, p.out.Decode(&r)
}

func (p *process) kill() {
	if p.cmd != nil {
		_, _, p.cmd = p.cmd.Process.Kill(), p.cmd.Wait(), nil
	}
}

func (p *process) ask(o order) (r report, err error) {
	if err := p.in.Encode(o); err != nil {
		return r, err
	}
	err = p.out.Decode(&r)
	return r, err
}

// each runs f on the members at once.
func each(members []*process, f func(*process) error) error {
	var g errgroup.Group
	for _, p := range members {
		g.Go(func() error { return f(p) })
	}
	return g.Wait()
}

// await waits until every member's counters pass a test.
func await(members []*process, ok func(cluster.Stats) bool) error {
	deadline := time.Now().Add(10 * time.Minute)
	return each(members, func(p *process) error {
		for ; ; time.Sleep(10 * time.Millisecond) {
			if r, err := p.ask(order{}); err != nil || ok(r.Stats) {
				return err
			} else if time.Now().After(deadline) {
				return fmt.Errorf("gave up waiting for %s, which has %+v", p.ID, r.Stats)
			}
		}
	})
}

func settled(s cluster.Stats) bool {
	return s.MembersUp >= 3 && s.CutOff+s.LogPending+s.RestorePending == 0
}

// freeAddrs are on a loopback address of their own, if there is one, so that no outgoing
// connection takes a dead member's port.
func freeAddrs(n int) (addrs []string, err error) {
	for range n {
		l, err := net.Listen("tcp", "127.23.0.1:0")
		if err != nil {
			if l, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
				return nil, err
			}
		}
		defer l.Close()
		addrs = append(addrs, l.Addr().String())
	}
	return addrs, nil
}

type trial struct {
	members []*process
	keys    int
	purged  int // the keys under this
}

func run(keys int, verbose bool) error {
	if keys < 10*purges {
		return fmt.Errorf("want at least %d objects", 10*purges)
	}
	dir, err := os.MkdirTemp("", "array-kills")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	addrs, err := freeAddrs(8)
	if err != nil {
		return err
	}
	var all []*process
	for i, id := range []string{"a", "b", "c", "d"} {
		all = append(all, &process{setup: setup{id, filepath.Join(dir, id), addrs[4+i], addrs[i], addrs[:3], keys, verbose}})
		defer all[i].kill()
	}
	t := &trial{members: all[:3], keys: keys}
	if err := t.fill(); err != nil {
		return err
	}
	for victims := 1; victims <= 3; victims++ {
		if err := t.kill(victims); err != nil {
			return err
		}
	}
	return t.join(all[3])
}

func (t *trial) fill() error {
	began := time.Now()
	err := each(t.members, func(p *process) error { _, err := p.start(); return err })
	for from := 0; from < t.keys && err == nil; from += batch {
		if err = await(t.members, func(s cluster.Stats) bool { return s.MembersUp == 3 && s.CutOff == 0 && s.LogPending < batch/2 }); err == nil {
			err = each(t.members, func(p *process) error { _, err := p.ask(order{"fill", from, min(from+batch, t.keys), 1}); return err })
		}
	}
	if err == nil {
		err = await(t.members, settled)
	}
	fmt.Printf("filled %d objects, each on two disks, in %.0f s\n", t.keys, time.Since(began).Seconds())
	time.Sleep(6 * time.Second) // a kill loses what a disk has not flushed
	return err
}

func (t *trial) purge(at *process) error {
	t.purged += purges
	_, err := at.ask(order{"purge", t.purged - purges, t.purged, 1})
	return err
}

// kill kills the first member, has the others purge what it holds, and at once kills the other victims.
func (t *trial) kill(count int) error {
	victims, last := t.members[:count], t.members[2]
	if err := t.purge(last); err != nil {
		return err
	}
	victims[0].kill()
	if err := t.purge(last); err != nil {
		return err
	}
	for _, p := range victims {
		p.kill()
	}
	fmt.Printf("killed %d of 3\n", count)
	err := each(victims, func(p *process) error {
		r, err := p.start()
		fmt.Printf("  %s opened its disk in %.2f s, and was ready at %.2f s: %.1f times that\n", p.ID, r.Opening.Seconds(), r.Ready.Seconds(), r.Ready.Seconds()/r.Opening.Seconds())
		return err
	})
	if err != nil {
		return err
	}
	if err := t.check(t.members); err != nil {
		return err
	}
	return await(t.members, settled)
}

func (t *trial) check(members []*process) error {
	var hits, reads, undone, resets int64
	for i, p := range members {
		back, err := p.ask(order{"get", 0, t.purged, 1})
		if err != nil {
			return err
		}
		sample, err := p.ask(order{"get", t.purged + i, t.keys, t.keys*len(members)/samples + 1})
		if err != nil {
			return err
		}
		hits, reads, undone, resets = hits+sample.Count, reads+sample.Of, undone+back.Count, resets+sample.Stats.Resets
	}
	fmt.Printf("  %d of %d reads hit; %d of %d purges were undone; %d resets\n", hits, reads, undone, t.purged, resets)
	if undone > 0 || hits*100 < reads*95 {
		return errors.New("want no purge undone, and at least 95% hits")
	}
	return nil
}

func (t *trial) join(p *process) error {
	started, err := p.start()
	if err != nil {
		return err
	}
	share, err := p.ask(order{"share", t.purged, t.keys, 1})
	if err != nil {
		return err
	}
	fmt.Printf("a fourth was ready after %.0f s, when it had restored %d objects; its share is %d\n", started.Ready.Seconds(), started.Stats.Restored, share.Of)
	if share.Count < share.Of || started.Stats.Restored < share.Of {
		return fmt.Errorf("it was ready too soon, and now holds %d", share.Count)
	}
	return t.check(append(slices.Clone(t.members), p))
}
