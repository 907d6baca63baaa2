package replication

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// Chunk is a range of a table's keys. Each is copied under a snapshot of its own.
type Chunk struct {
	// After is the key before the range, or empty. Last is its last key, or nil for the open end.
	After, Last []string
}

func compareKey(key []model.Column, operator string, values []string) string {
	bounds := make([]string, len(key))
	for i, c := range key {
		bounds[i] = pg.Literal(values[i]) + "::" + c.SourceBase
	}
	return fmt.Sprintf("(%s) %s (%s)", keyList(key), operator, pg.Join(bounds, func(b string) string { return b }))
}

func keyList(key []model.Column) string {
	return pg.Join(key, func(c model.Column) string { return rowset.Source.Comparable("t.", c) })
}

// Where is the chunk's condition on the alias t.
func (c Chunk) Where(key []model.Column) string {
	where := "true"
	if len(c.After) > 0 {
		where = compareKey(key, ">", c.After)
	}
	if c.Last != nil {
		where += " AND " + compareKey(key, "<=", c.Last)
	}
	return where
}

// NextChunk finds the range of about so many rows that follows a key.
func (s *Source) NextChunk(ctx context.Context, t *catalog.Table, after []string, rows int64) (Chunk, error) {
	chunk, key := Chunk{After: after}, t.Shape.KeyColumns()
	err := s.ReadChunks(ctx, t, func(ctx context.Context, tx pgx.Tx) error {
		return tx.QueryRow(ctx, fmt.Sprintf(`
			SELECT ARRAY[%s] FROM (SELECT %s FROM %s AS t WHERE %s ORDER BY %s OFFSET $1 LIMIT 1) AS t`,
			rowset.Texts("t.", key), pg.Names("t.", key), t.From(), chunk.Where(key), keyList(key)), rows-1).Scan(&chunk.Last)
	})
	if err != nil && !errors.Is(err, pgx.ErrNoRows) {
		return chunk, fmt.Errorf("divide %s into chunks: %w", t.Name, err)
	}
	return chunk, nil
}

// PartitionsWhere is a condition on the alias t for the rows of some partitions, by which the planner can skip the rest.
func (s *Source) PartitionsWhere(ctx context.Context, partitions []uint32) (where string, err error) {
	err = s.Pool.QueryRow(ctx, `
		SELECT string_agg(format('(%s) AND t.tableoid = %s', coalesce(pg_get_partition_constraintdef(oid), 'true'), oid), ' OR ')
		FROM unnest($1::oid[]) AS oid`, partitions).Scan(&where)
	return where, err
}

// CopyRows sends the rows of a table that meet a condition on the alias t, in binary COPY format
// and in the archive's types, to load.
func CopyRows(ctx context.Context, conn *pgconn.PgConn, t *catalog.Table, columns []model.Column, where string, load func(io.Reader) error) error {
	query := fmt.Sprintf("SELECT %s FROM %s AS t WHERE %s", copyList(columns), t.From(), where)
	return Pipe(ctx, conn, query, load)
}

func copyList(columns []model.Column) string {
	return pg.Join(columns, func(c model.Column) string { return rowset.ForCopy(rowset.Source.Value("t.", c), c.OID) })
}

// Pipe sends a query's rows in binary COPY format to load, holding only a buffer of them.
func Pipe(ctx context.Context, conn *pgconn.PgConn, query string, load func(io.Reader) error) error {
	return pipe(ctx, conn, query, func(out io.Writer) io.Writer { return out }, load)
}

// pipe is Pipe with a filter in front of load. The filter gets one Write for each of the server's messages.
func pipe(ctx context.Context, conn *pgconn.PgConn, query string, filter func(out io.Writer) io.Writer, load func(io.Reader) error) error {
	reader, writer := io.Pipe()
	// A backend that is waiting to send ignores a cancel request, and would keep its locks for as long as load is slow.
	socket := conn.Conn()
	defer context.AfterFunc(ctx, func() {
		writer.CloseWithError(context.Cause(ctx))
		_ = socket.Close() // The connection is given up either way.
	})()
	sent := make(chan error, 1)
	go func() {
		buffered := bufio.NewWriterSize(writer, 256<<10)
		_, err := conn.CopyTo(ctx, filter(buffered), "COPY ("+query+") TO STDOUT (FORMAT binary)")
		err = cmp.Or(err, buffered.Flush())
		writer.CloseWithError(err)
		sent <- err
	}()
	err := load(reader)
	_ = reader.Close() // It cannot fail.
	if sendErr := <-sent; sendErr != nil && !errors.Is(sendErr, io.ErrClosedPipe) {
		return sendErr
	}
	return err
}

// Snapshot tells which transactions a query sees.
type Snapshot struct {
	max     uint32
	running []uint32
}

// TakeSnapshot reads the snapshot of db's transaction.
func TakeSnapshot(ctx context.Context, db pg.Querier) (s Snapshot, err error) {
	err = db.QueryRow(ctx, `
		SELECT pg_snapshot_xmax(s)::text::bigint % 4294967296,
		       ARRAY(SELECT x::text::bigint % 4294967296 FROM pg_snapshot_xip(s) AS x ORDER BY 1)
		FROM pg_current_snapshot() AS s`).Scan(&s.max, &s.running)
	return s, err
}

// Sees reports whether the snapshot includes a committed transaction.
func (s Snapshot) Sees(xid uint32) bool {
	_, running := slices.BinarySearch(s.running, xid)
	return xid-s.max >= 1<<31 && !running // Transaction ids compare on a circle.
}
