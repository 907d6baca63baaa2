package replication

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/core/retry"
	"github.com/pgstow/pgstow/internal/pg"
)

// Identity says which database a source is, and which history it has.
type Identity struct {
	SystemID, Database string
	Timeline           int32
	// ends maps each timeline of this history to its last position.
	ends map[int32]uint64
}

// Reaches reports whether a position on a timeline is part of the source's history.
func (id Identity) Reaches(timeline int32, lsn uint64) bool { return lsn <= id.ends[timeline] }

// connectWalsender opens a replication connection. With unconverted, text comes in the source's own encoding.
func (s *Source) connectWalsender(ctx context.Context, unconverted bool) (conn *pgconn.PgConn, err error) {
	// A timeout that suits a nearby standby would end the stream whenever a distant archive is slow to take a batch.
	settings := pg.Settings{"replication": "database", "wal_sender_timeout": "60s"}
	if unconverted {
		settings["client_encoding"] = sqlASCII
	}
	config, err := pg.Config(s.url, settings)
	if err != nil {
		return nil, err
	}
	// Under a low connection limit, the session before this one takes a moment to go.
	schedule := retry.Schedule{First: 50 * time.Millisecond, Longest: time.Second, Patience: 5 * time.Second}
	err = schedule.Do(ctx, func(err error) bool { return pg.Code(err) == pg.TooManyConnections }, func() (err error) {
		conn, err = pgconn.ConnectConfig(ctx, &config.ConnConfig.Config)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a replication connection: %w", err)
	}
	return conn, nil
}

// Identify asks the source who it is, over a replication connection.
func (s *Source) Identify(ctx context.Context) (Identity, error) {
	conn, err := s.connectWalsender(ctx, false)
	if err != nil {
		return Identity{}, err
	}
	defer pg.Close(conn)
	system, err := pglogrepl.IdentifySystem(ctx, conn)
	if err != nil {
		return Identity{}, fmt.Errorf("identify the source: %w", err)
	}
	id := Identity{system.SystemID, system.DBName, system.Timeline, map[int32]uint64{system.Timeline: uint64(system.XLogPos)}}
	if id.Timeline == 1 {
		return id, nil
	}
	history, err := pglogrepl.TimelineHistory(ctx, conn, id.Timeline)
	if pg.Code(err) != "" {
		return id, nil // Without the history file no earlier timeline can be vouched for.
	} else if err != nil {
		return Identity{}, fmt.Errorf("read the source's timeline history: %w", err)
	}
	for line := range strings.Lines(string(history.Content)) {
		if fields := strings.Fields(line); len(fields) >= 2 {
			timeline, badTimeline := strconv.ParseInt(fields[0], 10, 32)
			if end, badEnd := pglogrepl.ParseLSN(fields[1]); badTimeline == nil && badEnd == nil {
				id.ends[int32(timeline)] = uint64(end)
			}
		}
	}
	return id, nil
}
