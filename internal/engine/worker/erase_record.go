package worker

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/custody"
	"github.com/pgstow/pgstow/internal/engine/executions"
	"github.com/pgstow/pgstow/internal/pg"
)

// ErasureLog is the store's list of a source's erasures. A Control that is one too lets a worker erase.
type ErasureLog interface {
	Erasures(ctx context.Context) ([]model.Erasure, error)
	RecordErasure(ctx context.Context, e model.Erasure) error
}

// begin records the erasure in the archive and then in the store, before any row goes. After a crash it finds that record.
func (r *eraser) begin(ctx context.Context, redoes string) error {
	log, writable := r.options.Control.(ErasureLog)
	if !writable {
		return heldError("this node cannot record an erasure in the store: start it, or erase beside a node that is up")
	}
	if _, err := r.confirmSpec(ctx); err != nil {
		return err
	}
	if err := r.accepted(ctx); err != nil {
		return err
	}
	if err := r.newHistoryWatch().alertUndoneErasures(ctx); err != nil {
		return err
	}
	undone, err := undoneErasures(ctx, r.pool, r.name())
	if err != nil {
		return err
	}
	if redoes != "" && !slices.ContainsFunc(undone, func(e model.Erasure) bool { return e.ID == redoes }) {
		return fmt.Errorf("no erasure with the ID %.40q was undone: `pgstow status` lists those that were", redoes)
	}
	err = r.pool.QueryRow(ctx, `
		INSERT INTO pgstow.erasures (id, source, table_name, requested_by, execution_id) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (execution_id) DO UPDATE SET source = excluded.source RETURNING id, at`,
		strings.ToLower(rand.Text()[:12]), r.name(), r.cert.Table, r.cert.RequestedBy, r.id).Scan(&r.cert.ID, &r.cert.At)
	if err != nil {
		return fmt.Errorf("record the erasure: %w", err)
	}
	r.cert.At = r.cert.At.UTC()
	if err := log.RecordErasure(ctx, r.cert.Erasure); err != nil {
		return fmt.Errorf("record the erasure in the store: %w", err)
	}
	return nil
}

// certify keeps the certificate where deleting the execution does not reach it.
func (r *eraser) certify(ctx context.Context, redoes string) error {
	err := r.writer.Exec(ctx, `
		WITH redone AS (UPDATE pgstow.erasures SET undone = false WHERE id = $3)
		UPDATE pgstow.erasures SET certificate = $2 WHERE id = $1`, r.cert.ID, r.cert, redoes)
	if err != nil {
		return fmt.Errorf("store the certificate: %w", err)
	}
	return nil
}

func undoneErasures(ctx context.Context, db pg.Querier, source string) ([]model.Erasure, error) {
	rows, _ := db.Query(ctx, `SELECT id, table_name, requested_by, at FROM pgstow.erasures WHERE source = $1 AND undone ORDER BY at`, source)
	undone, err := pgx.CollectRows(rows, pgx.RowToStructByPos[model.Erasure])
	if err != nil {
		return nil, fmt.Errorf("look for undone erasures: %w", err)
	}
	return undone, nil
}

// alertUndoneErasures names the erasures that the store lists and the archive does not, since it was restored from a backup.
func (w *historyWatch) alertUndoneErasures(ctx context.Context) error {
	first := !w.erasuresChecked
	if log, readable := w.options.Control.(ErasureLog); readable && first {
		recorded, err := log.Erasures(ctx)
		if err != nil {
			return heldError(err.Error())
		}
		_, err = w.pool.Exec(ctx, `
			INSERT INTO pgstow.erasures (id, source, table_name, requested_by, at, undone)
			SELECT id, $1, "table", requested_by, at, true
			FROM jsonb_to_recordset($2) AS e (id text, "table" text, requested_by text, at timestamptz) ON CONFLICT DO NOTHING`,
			w.name(), append([]model.Erasure{}, recorded...))
		if err != nil {
			return fmt.Errorf("compare the erasures with the store's: %w", err)
		}
	}
	w.erasuresChecked = true
	undone, err := undoneErasures(ctx, w.pool, w.name())
	if err != nil {
		return err
	}
	if len(undone) == 0 {
		w.resolve(model.AlertErasureUndone, "")
		return nil
	}
	message := "restoring the archive from a backup undid these erasures; repeat each with `pgstow erase --redoes ID`: " + pg.Join(undone, func(e model.Erasure) string {
		return fmt.Sprintf("%s (%s, by %s at %s)", e.ID, e.Table, e.RequestedBy, custody.Moment(e.At))
	})
	if w.raise(model.AlertErasureUndone, model.Error, "", message); first {
		w.options.Log.Error(message)
	}
	return nil
}

// resumeErasures runs the erasures that an earlier worker left unfinished. A daemon finds them in its queue.
func (s *session) resumeErasures(ctx context.Context) error {
	queued, err := executions.Queued(ctx, s.pool, s.name())
	if err != nil {
		return err
	}
	for _, e := range queued {
		if e.Kind != model.KindErase {
			continue
		}
		if err := s.runQueued(ctx, e.ID); err != nil {
			return err
		}
	}
	return nil
}
