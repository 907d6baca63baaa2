package archive

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// Defer stores changes for a table that is being copied, compared or migrated. They commit with the
// checkpoint, so the stream goes on for the other tables.
func (a *Applier) Defer(t Table, changes []change.Change) error {
	data, err := change.Encode(changes)
	if err != nil {
		return t.failed("buffer changes to", err)
	}
	xids := change.Ours(changes, change.Delete)
	closes := &rowArrays{rows: len(xids)}
	closes.add(pgtype.Int8OID, "bigint", func(i int) []byte { return int8Bytes(xids[i]) })
	a.queue(fmt.Sprintf(`INSERT INTO pgstow.backlog (table_id, closes, changes) VALUES (%d, $1, $2)`, t.ID), closes.params[0], data)
	return nil
}

// BacklogEnd is the number of a table's last deferred segment, or zero when it has none.
func BacklogEnd(ctx context.Context, db pg.Querier, t Table) (seq int64, err error) {
	err = db.QueryRow(ctx, `SELECT coalesce(max(seq), 0) FROM pgstow.backlog WHERE table_id = $1`, t.ID).Scan(&seq)
	return seq, t.failed("read the backlog of", err)
}

// Segment is a stretch of deferred changes.
type Segment struct {
	Seq     int64
	Changes []change.Change
}

// NextSegment reads the first segment numbered above after and up to until. Its Seq is zero if there is none.
func (tx *Tx) NextSegment(ctx context.Context, t Table, after, until int64) (s Segment, err error) {
	var data []byte
	err = tx.QueryRow(ctx, `SELECT seq, changes FROM pgstow.backlog WHERE table_id = $1 AND seq > $2 AND seq <= $3 ORDER BY seq LIMIT 1`,
		t.ID, after, until).Scan(&s.Seq, &data)
	if errors.Is(err, pgx.ErrNoRows) {
		return s, nil
	} else if err != nil {
		return s, t.failed("read the backlog of", err)
	}
	s.Changes, err = change.Decode(data)
	return s, t.failed("read the backlog of", err)
}

// KeepSegment leaves a segment with only the changes that it now lists.
func (tx *Tx) KeepSegment(ctx context.Context, t Table, s Segment) error {
	if len(s.Changes) == 0 {
		_, err := tx.Exec(ctx, `DELETE FROM pgstow.backlog WHERE table_id = $1 AND seq = $2`, t.ID, s.Seq)
		return t.failed("shorten the backlog of", err)
	}
	data, err := change.Encode(s.Changes)
	if err != nil {
		return t.failed("shorten the backlog of", err)
	}
	_, err = tx.Exec(ctx, `UPDATE pgstow.backlog SET changes = $3, closes = $4 WHERE table_id = $1 AND seq = $2`,
		t.ID, s.Seq, data, change.Ours(s.Changes, change.Delete))
	return t.failed("shorten the backlog of", err)
}

// ErrRejected means that the archive refuses some value among the changes. None of them was applied.
var ErrRejected = errors.New("the archive rejects a change")

// Apply applies changes that share one relation, as Applier.Apply does. The transaction survives
// ErrShape and ErrRejected.
func (tx *Tx) Apply(ctx context.Context, target Target, changes []change.Change) (exact bool, err error) {
	err = pgx.BeginFunc(ctx, tx, func(pgx.Tx) error {
		a := &Applier{pipeline: pipeline{conn: tx.Conn().PgConn(), opening: []string{byKey}}, fromBacklog: true}
		if exact, err = a.Apply(ctx, target, changes); err != nil {
			return err
		}
		a.queue(anyPlan)
		return a.flush(ctx)
	})
	if code := pg.Code(err); pg.Rejected(err) && !strings.HasPrefix(code, "42") {
		err = fmt.Errorf("%w (SQLSTATE %s)", ErrRejected, code)
	}
	return exact, err
}
