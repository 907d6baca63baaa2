package api

import (
	"time"

	"github.com/pgstow/pgstow/api/internal/cache"
	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

// discoveryTimeout bounds a look at the catalog of a source.
const discoveryTimeout = 30 * time.Second

// caches keep a crowd of requests from each asking a database the same question.
type caches struct {
	names      *cache.Cache[[]access.Table]     // by archive URL
	mirrors    *cache.Cache[[]archive.Table]    // by source
	discovered *cache.Cache[[]discover.Table]   // by source URL
	status     *cache.Cache[model.SourceStatus] // by source
}

func newCaches() caches {
	return caches{
		names:      cache.New[[]access.Table](200*time.Millisecond, 10*time.Second),
		mirrors:    cache.New[[]archive.Table](200*time.Millisecond, 10*time.Second),
		discovered: cache.New[[]discover.Table](time.Second, discoveryTimeout),
		status:     cache.New[model.SourceStatus](time.Second, 15*time.Second),
	}
}
