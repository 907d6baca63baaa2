package replication

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// A walsender makes a system call for each message, and that caps it. The SQL functions deliver the
// same bytes in bulk, but decode a whole window of WAL before they send any of it. So two sessions
// take turns, each on a temporary copy of the slot: one decodes while the other is read.
const (
	firstWindow = 96 << 20
	maxWindow   = 256 << 20
	// A window's output waits in a temporary file on the source. It can hold any transaction that began after the
	// slot's restart point, so a span of more WAL than maxSpan is left to the walsender, which needs no such file.
	maxSpan = 1 << 30
	// Compressed values can make the output a hundred times larger than the WAL. So temp_file_limit bounds the
	// file too, at a little over the span but within these sizes, and the walsender takes a window that needs more.
	leastTempBytes = 32 << 20
	mostTempBytes  = 512 << 20
)

var errUnfit = errors.New("a transaction spans too much WAL")

// window is a stretch of WAL that a lane has decoded.
type window struct {
	end    uint64
	result *pgconn.ResultReader
	// first tells whether result has a row.
	first bool
	read  chan struct{}
}

// catchUp delivers the backlog that there is now. If it cannot, it leaves the rest to the walsender.
func (st *stream) catchUp(ctx context.Context) error {
	obstacle, err := st.sqlObstacle(ctx)
	if err != nil {
		return err
	}
	if obstacle != "" {
		st.log.Debug("catching up over the replication protocol", "because", obstacle)
		st.walsenderUntil = math.MaxUint64
		return nil
	}
	defer st.markRestart(ctx)()
	slot, err := st.checkSlot(ctx)
	if err != nil {
		return err
	}
	if err := st.readWindows(ctx, slot); err != nil || st.position < slot.Head {
		return err
	}
	return st.moveSlotToEnd(ctx)
}

// sqlObstacle says why the backlog must not be read through SQL on this source, or is empty.
func (st *stream) sqlObstacle(ctx context.Context) (string, error) {
	if st.Pool.Config().MaxConns < poolSize {
		return "the role may have only a few connections", nil
	}
	var waitsForStandbys, bounded bool
	err := st.Pool.QueryRow(ctx, `
		SELECT coalesce(current_setting('synchronized_standby_slots', true), '') <> '', setting::bigint BETWEEN 0 AND $1
		FROM pg_settings WHERE name = 'temp_file_limit'`, mostTempBytes>>10).Scan(&waitsForStandbys, &bounded)
	switch {
	case err != nil:
		return "", fmt.Errorf("read the source's settings: %w", err)
	case waitsForStandbys:
		return "synchronized_standby_slots is set, and a temporary copy of the slot would not wait for those standbys", nil
	case bounded:
		return "", nil
	}
	_, err = st.Pool.Exec(ctx, `SELECT set_config('temp_file_limit', current_setting('temp_file_limit'), true)`)
	if pg.Rejected(err) {
		return "the role has no temp_file_limit of 512MB or less, and may not set one", nil
	}
	return "", err
}

func (st *stream) readWindows(ctx context.Context, slot Slot) error {
	bounds := windows(st.position, slot.Head)
	lanesCtx, stop := context.WithCancel(ctx)
	var group errgroup.Group
	defer func() {
		stop()
		_ = group.Wait() // A lane's error has been read from failed, or no longer matters.
	}()
	var (
		lanes  = [2]chan window{make(chan window), make(chan window)}
		failed = [2]chan error{make(chan error, 1), make(chan error, 1)}
	)
	for n := range min(len(lanes), len(bounds)-1) {
		group.Go(func() error {
			failed[n] <- st.runLane(lanesCtx, n, bounds, lanes[n])
			return nil
		})
	}
	group.Go(func() error { return st.moveSlotAlong(lanesCtx) })
	st.fill.stalled = func() error { return nil }
	for i := range len(bounds) - 1 {
		select {
		case w := <-lanes[i%2]:
			if err := st.readWindow(w); err != nil {
				return err
			}
		case err := <-failed[i%2]:
			st.log.Debug("catching up over the replication protocol", "because", err)
			st.walsenderUntil = slot.Head
			return ctx.Err()
		}
	}
	st.log.Debug("caught up through SQL", "wal_bytes", slot.Head-bounds[0])
	return nil
}

func (st *stream) readWindow(w window) error {
	defer close(w.read)
	for more := w.first; more; more = w.result.NextRow() {
		if err := st.decode(w.result.Values()[0]); err != nil {
			return err
		}
	}
	if _, err := w.result.Close(); err != nil {
		return fmt.Errorf("read the backlog: %w", err)
	}
	return st.advance(w.end, time.Time{}, false)
}

// runLane decodes every second window.
func (st *stream) runLane(ctx context.Context, lane int, bounds []uint64, out chan<- window) error {
	conn, err := pg.Connect(ctx, st.url, nil)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	slot := fmt.Sprintf("%s_%d", st.Name, lane)
	if _, err := conn.Exec(ctx, `SELECT pg_copy_logical_replication_slot($1, $2, true)`, st.Name, slot); err != nil {
		return err
	}
	for i := lane; i+1 < len(bounds); i += 2 {
		w, err := st.decodeWindow(ctx, conn, slot, bounds[i], bounds[i+1])
		if err != nil {
			return err
		}
		select {
		case out <- w:
			<-w.read
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (st *stream) decodeWindow(ctx context.Context, conn *pgx.Conn, slot string, start, end uint64) (window, error) {
	// This fails if the copy is already past start.
	if err := advanceSlot(ctx, conn, slot, start); err != nil {
		return window{}, err
	}
	var span int64
	err := conn.QueryRow(ctx, `SELECT $2::pg_lsn - restart_lsn FROM pg_replication_slots WHERE slot_name = $1`, slot, lsnText(end)).Scan(&span)
	if err != nil {
		return window{}, err
	}
	if span > maxSpan {
		return window{}, errUnfit
	}
	// A role that may not set the limit has one already, or sqlObstacle would have said so.
	_, err = conn.Exec(ctx, `
		SELECT set_config(name, least(nullif(reset_val::bigint, -1), $1)::text, false) FROM pg_settings WHERE name = 'temp_file_limit'`,
		min(max(span+span/4, leastTempBytes), mostTempBytes)>>10)
	if err != nil && !pg.Rejected(err) {
		return window{}, err
	}
	result := conn.PgConn().ExecParams(ctx,
		`SELECT data FROM pg_logical_slot_get_binary_changes($1, $2, NULL, `+pg.Join(st.options(), pg.Literal)+`)`,
		[][]byte{[]byte(slot), []byte(lsnText(end))}, nil, nil, rowset.Binary)
	w := window{end: end, result: result, first: result.NextRow(), read: make(chan struct{})}
	if !w.first {
		_, err = result.Close()
	}
	return w, err
}

// windows divides a backlog. Each window costs a second reading of the WAL before it, so they are few;
// the first is short, so that the archive has work while the next is decoded.
func windows(from, to uint64) (bounds []uint64) {
	bounds = []uint64{from}
	if to <= from {
		return bounds
	}
	first := from + min((to-from)/3, firstWindow)
	count := (to-first)/maxWindow + 1
	for i := range count {
		bounds = append(bounds, first+(to-first)/count*i)
	}
	return append(bounds, to)
}
