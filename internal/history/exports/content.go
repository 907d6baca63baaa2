package exports

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"hash"
	"io"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

const (
	chunkBytes = 1 << 20
	maxBytes   = 16 << 30
)

// ErrTooLarge ends an export that outgrows its limit.
var ErrTooLarge = fmt.Errorf("the export is larger than %d GiB: narrow the filter, or choose parquet", maxBytes>>30)

// chunkWriter stores what is written to it as the content of one attempt.
type chunkWriter struct {
	ctx    context.Context
	db     pg.Querier
	export Export
	hash   hash.Hash
	length int64
}

func (w *chunkWriter) buffered() *bufio.Writer { return bufio.NewWriterSize(w, chunkBytes) }

func (w *chunkWriter) Write(content []byte) (int, error) {
	if w.length+int64(len(content)) > maxBytes {
		return 0, ErrTooLarge
	}
	for done := 0; done < len(content); done += chunkBytes {
		chunk := content[done:min(done+chunkBytes, len(content))]
		tag, err := w.db.Exec(w.ctx, `
			INSERT INTO pgstow.export_chunks (export_id, attempt, starts, content)
			SELECT id, attempt, $3, $4 FROM pgstow.exports WHERE id = $1 AND attempt = $2 FOR KEY SHARE`,
			w.export.ID, w.export.attempt, w.length, chunk)
		if err != nil {
			return done, err
		}
		if tag.RowsAffected() == 0 {
			return done, ErrNotFound
		}
		w.hash.Write(chunk)
		w.length += int64(len(chunk))
	}
	return len(content), nil
}

// Content reads a finished export. It keeps no connection between two chunks.
func Content(ctx context.Context, db pg.Querier, e Export) io.ReadSeeker {
	return io.NewSectionReader(&chunkReader{ctx: ctx, db: db, export: e}, 0, e.Length)
}

type chunkReader struct {
	ctx    context.Context
	db     pg.Querier
	export Export
	starts int64
	chunk  []byte
}

func (r *chunkReader) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := offset + int64(n)
		if !r.covers(at) {
			err = r.db.QueryRow(r.ctx, `
				SELECT starts, content FROM pgstow.export_chunks WHERE export_id = $1 AND attempt = $2 AND starts <= $3
				ORDER BY starts DESC LIMIT 1`, r.export.ID, r.export.attempt, at).Scan(&r.starts, &r.chunk)
			if errors.Is(err, pgx.ErrNoRows) || err == nil && !r.covers(at) {
				err = ErrNotFound
			}
			if err != nil {
				return n, err
			}
		}
		n += copy(p[n:], r.chunk[at-r.starts:])
	}
	return n, nil
}

func (r *chunkReader) covers(at int64) bool {
	return r.starts <= at && at < r.starts+int64(len(r.chunk))
}
