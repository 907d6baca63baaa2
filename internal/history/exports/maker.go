package exports

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

const (
	beatEvery = 2 * time.Second
	// An export whose node has been silent this long is taken over.
	silence     = 30 * time.Second
	maxAttempts = 5
)

// Maker makes queued exports. Any number may work on one archive.
type Maker struct {
	// DB keeps the exports.
	DB   pg.Querier
	Find func(context.Context, Export) (Origin, error)
	// Explain words a failure for the export's owner.
	Explain func(Export, error) string
}

// Drain deletes what has expired, and then makes exports until none waits.
func (m Maker) Drain(ctx context.Context) error {
	if _, err := m.DB.Exec(ctx, `DELETE FROM pgstow.exports WHERE expires_at <= now()`); err != nil {
		return fmt.Errorf("delete the expired exports: %w", err)
	}
	for {
		e, err := one(ctx, m.DB, `
			UPDATE pgstow.exports SET status = 'running', attempt = attempt + 1, beat_at = now(), rows = 0
			WHERE id = (SELECT id FROM pgstow.exports WHERE status = 'queued' OR status = 'running' AND beat_at < now() - $1::interval
			            ORDER BY created_at LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
			RETURNING `+columns, silence)
		if errors.Is(err, ErrNotFound) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("take a queued export: %w", err)
		}
		failure := m.attempt(ctx, &e)
		if err := m.finish(ctx, e, failure); err != nil {
			return fmt.Errorf("record the end of an export of %s: %w", e.Table, err)
		}
	}
}

var errAbandoned = errors.New("it was interrupted too often")

// attempt writes an export's content, and fills in what describes it.
func (m Maker) attempt(ctx context.Context, e *Export) error {
	if e.attempt > maxAttempts {
		return errAbandoned
	}
	origin, err := m.Find(ctx, *e)
	if err != nil {
		return err
	}
	var rows atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	chunks, done := &chunkWriter{ctx: ctx, db: m.DB, export: *e, hash: sha256.New()}, make(chan struct{})
	group.Go(func() error { return m.beat(ctx, chunks.export, &rows, done) })
	group.Go(func() (err error) {
		defer close(done)
		out := chunks.buffered()
		if e.Alerting, err = origin.encode(ctx, e.Format, out, &rows); err != nil {
			return err
		}
		return out.Flush()
	})
	if err := group.Wait(); err != nil {
		return err
	}
	e.Rows, e.Length, e.SHA256 = rows.Load(), chunks.length, hex.EncodeToString(chunks.hash.Sum(nil))
	return nil
}

// beat reports progress until done, and fails once the export is deleted or taken over.
func (m Maker) beat(ctx context.Context, e Export, rows *atomic.Int64, done <-chan struct{}) error {
	for {
		select {
		case <-done:
			return nil
		case <-time.After(beatEvery):
		}
		tag, err := m.DB.Exec(ctx, `UPDATE pgstow.exports SET beat_at = now(), rows = $3 WHERE id = $1 AND attempt = $2`, e.ID, e.attempt, rows.Load())
		if err == nil && tag.RowsAffected() == 0 {
			return ErrNotFound
		}
	}
}

// finish records how an attempt ended, and keeps the content only of one that succeeded.
func (m Maker) finish(ctx context.Context, e Export, failure error) error {
	passing := errors.Is(failure, tier.ErrReplaced) || errors.Is(failure, query.ErrChanging)
	switch {
	case errors.Is(failure, ErrNotFound):
		return nil
	case failure == nil:
		e.Status = model.Succeeded
	case ctx.Err() != nil || passing && e.attempt < maxAttempts:
		e.Status = model.Queued
	default:
		e.Status, e.Error = model.Failed, m.Explain(e, failure)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_, err := m.DB.Exec(ctx, `
		WITH ended AS (
			UPDATE pgstow.exports
			SET status = $3, error = $4, rows = $5, alerting = $6, length = $7, sha256 = $8, finished_at = CASE WHEN $3 <> 'queued' THEN now() END
			WHERE id = $1 AND attempt = $2 RETURNING id
		)
		DELETE FROM pgstow.export_chunks WHERE export_id = (SELECT id FROM ended) AND (attempt <> $2 OR $3 <> 'succeeded')`,
		e.ID, e.attempt, e.Status, e.Error, e.Rows, e.Alerting, e.Length, e.SHA256)
	return err
}
