package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/httpcache"
)

// ErrNotForwarded is wrapped by the error for a purge that is done here, but that
// another node did not confirm. Repeat the purge.
var ErrNotForwarded = errors.New("purged here, but not everywhere")

// A Purger is the handler of "POST /purge", whose query is as [httpcache.ParseSelections]
// takes it. For a cache of your own, have it call [httpcache.Cache.Invalidate] for each selection.
type Purger func(ctx context.Context, selections ...httpcache.Selection) error

func (purge Purger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	selections, err := httpcache.ParseSelections(r.URL.RawQuery)
	if err == nil {
		err = purge(r.Context(), selections...)
	}
	status := http.StatusInternalServerError
	switch {
	case err == nil:
		writeText(w, "purged")
		return
	case errors.Is(err, ErrNotForwarded):
		status = http.StatusBadGateway
	case errors.Is(err, httpcache.ErrInvalid):
		status = http.StatusBadRequest
	case errors.Is(err, httpcache.ErrOutdated):
		status = http.StatusConflict
	case errors.Is(err, cluster.ErrCutOff), errors.Is(err, coopcache.ErrClosed):
		status = http.StatusServiceUnavailable
	}
	http.Error(w, err.Error(), status)
}
