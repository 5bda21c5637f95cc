package stack

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

// DefaultMemory is the default of Config.Memory.
const DefaultMemory Size = 256 << 20

// Config sets up a [Stack]. The zero value is memory alone. Each tag gives the field's
// key in edge's configuration file, by which errors name it.
type Config struct {
	// Memory bounds all that is cached in memory. A disk takes a quarter of it as
	// its buffer, and an array an eighth for hot copies. The default is 256 MiB.
	Memory Size `key:"memory"`

	// Policy names what memory evicts first, as in package policy but in lower
	// case. The default is "s3fifo".
	Policy string `key:"policy"`

	Disk   Disk   `key:"disk"`
	Backup Backup `key:"backup"`
	Array  Array  `key:"array"`
	Peers  Peers  `key:"peers"`

	// Members lists the members of an array in place of gossip, as [cluster.DNS] does.
	// The default is gossip.
	Members cluster.Membership

	// Transport carries the calls to members and stations, in place of TCP at
	// Array.PeerListen. It needs Members for an array, and the stack does not close it.
	Transport transport.Transport

	// Tune reaches the settings that have no field here.
	Tune Tune

	// Clock tells every part the time. The default is the system's.
	Clock coopcache.Clock

	// Logger hears from every part. The default is [slog.Default].
	Logger *slog.Logger
}

// Tune holds functions that may change a part's configuration just before it is opened. Each is optional.
type Tune struct {
	Disk   func(*disk.Config)
	Backup func(*backupicp.TierConfig)
	Memory func(*store.Config)
	Array  func(*cluster.Config)
}

func tuned[C any](tune func(*C), cfg C) C {
	if tune != nil {
		tune(&cfg)
	}
	return cfg
}

// Backup sends what memory evicts to a client cluster.
type Backup struct {
	// Stations are the addresses of a few of its stations. The default is no backup.
	Stations []string `key:"stations"`

	// SecretFile holds the stations' secret, so that they need not have the
	// array's. The default is Peers.SecretFile.
	SecretFile string `key:"secret_file,path"`
}

var policies = map[string]policy.Factory{
	"s3fifo": policy.S3FIFO, "sieve": policy.SIEVE, "lru": policy.LRU, "fifo": policy.FIFO,
	"clock": policy.CLOCK, "lfu": policy.LFU, "gdsf": policy.GDSF, "arc": policy.ARC, "wtinylfu": policy.WTinyLFU,
}

// Check reports a bad setting or a bad secret file, and opens nothing else.
func (c Config) Check() error {
	switch {
	case c.Memory < 0:
		return setting.Errorf("`memory` is %d; want a size above 0", c.Memory)
	case c.Backup.SecretFile != "" && len(c.Backup.Stations) == 0:
		return setting.Errorf("`backup.secret_file` needs `backup.stations`")
	case c.Peers.Advertise != "" && !c.inArray():
		return setting.Errorf("`peers.advertise` needs `array.peer_listen`")
	}
	// A bad file is an error even while no peer needs it.
	_, peersErr := readSecret("peers.secret_file", c.Peers.SecretFile)
	_, backupErr := readSecret("backup.secret_file", c.Backup.SecretFile)
	err := cmp.Or(peersErr, backupErr, setting.CheckChoice("policy", c.Policy, policies), c.Disk.check(), c.checkArrayPorts(), c.Array.check())
	if c.Transport != nil { // which has its own kind of address
		return err
	}
	return cmp.Or(err, setting.CheckAddrs("backup.stations", c.Backup.Stations))
}

// A budget divides Config.Memory.
type budget struct{ objects, diskBuffer, hotCopies int64 }

func (c Config) divideMemory() (b budget) {
	total := int64(cmp.Or(c.Memory, DefaultMemory))
	if c.Disk.Dir != "" {
		b.diskBuffer = total / 4
	}
	if c.inArray() {
		b.hotCopies = total / 8
	}
	b.objects = total - b.diskBuffer - b.hotCopies
	return b
}

// A Stack is the stores of one node.
type Stack struct {
	assembly
	top    coopcache.Cache
	backup *backupicp.Tier // nil without stations
	member member          // zero without an array
}

// Open opens the stores, and joins any array.
func Open(cfg Config) (*Stack, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	s := &Stack{}
	s.setLogger(cfg.Logger)
	if err := s.assemble(cfg); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Stack) assemble(cfg Config) (err error) {
	memory := cfg.divideMemory()
	var lower []store.TierConfig
	var clusters cluster.GroupedStore
	if cfg.Disk.Dir != "" {
		settings := cfg.Disk.config(memory.diskBuffer, disk.Static)
		settings.Clock = cfg.Clock
		files, err := s.openDisk(tuned(cfg.Tune.Disk, settings))
		if err != nil {
			return err
		}
		lower, clusters = append(lower, store.TierConfig{Store: files, WriteThrough: true}), files
	}
	end := cfg.Transport
	if end == nil && (len(cfg.Backup.Stations) > 0 && cfg.Backup.SecretFile == "" || cfg.inArray()) {
		if end, err = s.openTransport("transport", cfg.Peers, cfg.Array.PeerListen); err != nil {
			return err
		}
	}
	if len(cfg.Backup.Stations) > 0 {
		if s.backup, err = s.openBackup(cfg, end); err != nil {
			return err
		}
		lower = append(lower, store.TierConfig{Store: s.backup})
	}
	s.top, err = s.openMemory(tuned(cfg.Tune.Memory, store.Config{MaxBytes: memory.objects, Policy: policies[cfg.Policy], Tiers: lower, Clock: cfg.Clock}))
	if err != nil || !cfg.inArray() {
		return err
	}
	return s.joinArray(cfg, end, memory.hotCopies, clusters)
}

// openBackup reaches the stations by end, unless they have a secret of their own.
func (s *Stack) openBackup(cfg Config, end transport.Transport) (backup *backupicp.Tier, err error) {
	if cfg.Backup.SecretFile != "" {
		if end, err = s.openTransport("backup_transport", Peers{SecretFile: cfg.Backup.SecretFile}, ""); err != nil {
			return nil, fmt.Errorf("`backup.secret_file`: %w", err)
		}
	} else if cfg.inArray() && cfg.Peers.SecretFile != "" {
		s.logger.Warn("the stations have the array's secret, so any of them could join it; give them another with backup.secret_file or -backup-secret-file")
	}
	settings := backupicp.TierConfig{Transport: end, Entries: cfg.Backup.Stations, Clock: cfg.Clock, Logger: s.logger}
	if backup, err = backupicp.NewTier(tuned(cfg.Tune.Backup, settings)); err != nil {
		return nil, err
	}
	s.open.Add(backup)
	watch(&s.assembly, "backup", backup.Stats)
	return backup, nil
}

// Cache returns the top of the stack, through which all of it is read and written.
func (s *Stack) Cache() coopcache.Cache { return s.top }

// Backup returns the tier that reaches the stations, or nil if there are none.
func (s *Stack) Backup() *backupicp.Tier { return s.backup }

// Parts lists the parts in use.
func (s *Stack) Parts() []Part { return s.listParts() }

// Close hands a member's objects over to the rest of its array, and closes every
// part. Close whatever uses the cache first.
func (s *Stack) Close() error { return s.open.Close() }
