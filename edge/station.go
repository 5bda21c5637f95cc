package edge

import (
	"cmp"
	"context"
	"errors"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/stack"
)

const stationConns = 2048 // the most that a transport opens and accepts

// StationConfig sets up [RunStation].
type StationConfig struct {
	Station stack.StationConfig `key:",inline"`
	Admin   Admin               `key:"admin"`

	// LimitHeap is as in [Config].
	LimitHeap bool
}

// Set is as [Config.Set].
func (c *StationConfig) Set(key, text string) error { return setting.Set(c, key, text) }

// RunStation lends this machine's storage to a client cluster until ctx ends. It is a
// [stack.Station] with an admin port.
func RunStation(ctx context.Context, cfg StationConfig) (err error) {
	var s service
	s.start(cfg.Station.Logger, s.running)
	defer func() {
		s.stop()
		err = errors.Join(err, s.open.Close())
	}()
	token, err := readToken("admin.token_file", cfg.Admin.TokenFile)
	if err := cmp.Or(err, setting.CheckListen("admin.listen", cfg.Admin.Listen), s.bindAdmin(cfg.Admin)); err != nil {
		return err
	}
	s.setToken(token)
	station, err := stack.OpenStation(cfg.Station)
	if err != nil {
		return err
	}
	s.open.Add(station)
	if s.watchParts(station.Parts()); s.err != nil {
		return s.err
	}
	s.announce("listen", station.Addr())
	s.identify(station.ID())
	if cfg.LimitHeap {
		limitHeap(cmp.Or(cfg.Station.Memory, stack.DefaultStationMemory), cfg.Station.Disk, stationConns)
	}
	if err := station.Join(ctx); err != nil && ctx.Err() == nil {
		s.logger.Warn("not in a cluster yet; still trying", "error", err)
	}
	return s.run(ctx, "station")
}
