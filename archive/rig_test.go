package archive_test

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/replication"
	"github.com/pgstow/pgstow/test/pgtest"
)

// rig is an archive with its lease taken. The same database stands in for the source, in its schema public.
type rig struct {
	t      *testing.T
	db     *pgtest.DB
	writer *archive.Writer
	tables int
	lsn    uint64
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{t: t, db: pgtest.Archive(t)}
	pool, err := archive.Open(t.Context(), r.db.URL, 4)
	pgtest.Must(t, err)
	t.Cleanup(pool.Close)
	r.writer, err = archive.TakeLease(t.Context(), pool, "app", archive.Owner{ClusterID: "rig", Epoch: 1})
	pgtest.Must(t, err)
	t.Cleanup(r.writer.Close)
	return r
}

func (r *rig) do(work func(*archive.Tx) error) {
	r.t.Helper()
	pgtest.Must(r.t, r.writer.Do(r.t.Context(), work))
}

func (r *rig) exec(sql string, name model.TableName) {
	r.t.Helper()
	_, err := r.writer.Pool.Exec(r.t.Context(), strings.ReplaceAll(sql, "$t", name.Name))
	pgtest.Must(r.t, err)
}

func (r *rig) describe(name model.TableName) *catalog.Table {
	r.t.Helper()
	var oid uint32
	pgtest.Must(r.t, r.writer.Pool.QueryRow(r.t.Context(), "SELECT $1::text::regclass::oid", name.Name).Scan(&oid))
	tables, err := catalog.Describe(r.t.Context(), r.writer.Pool, "", []uint32{oid})
	pgtest.Must(r.t, err)
	return tables[oid]
}

// mirror runs SQL that makes a table $t, and copies that table into the archive.
func (r *rig) mirror(sql string) (t archive.Table) {
	r.t.Helper()
	r.tables++
	name, ctx := model.TableName{Schema: "public", Name: fmt.Sprint("t", r.tables)}, r.t.Context()
	r.exec(sql, name)
	source := r.describe(name)
	r.do(func(tx *archive.Tx) (err error) {
		t, err = tx.Create(ctx, name, name.Name, source.Shape)
		pgtest.Must(r.t, err)
		r.copyOut(t, t.Shape.Keyless(), func(rows io.Reader) (int64, error) {
			if t.Shape.Keyless() {
				return tx.LoadKeyless(ctx, t, rows)
			}
			return tx.Load(ctx, t, rows)
		})
		t.State, t.CopiedTo = model.Mirroring, nil
		pgtest.Must(r.t, tx.Save(ctx, t))
		return tx.IndexLive(ctx, t)
	})
	return t
}

func (r *rig) copyOut(t archive.Table, digests bool, load func(io.Reader) (int64, error)) {
	r.t.Helper()
	ctx, source := r.t.Context(), r.describe(t.Name)
	conn, err := r.writer.Pool.Acquire(ctx)
	pgtest.Must(r.t, err)
	defer conn.Release()
	take := func(rows io.Reader) error {
		_, err := load(rows)
		return err
	}
	if digests {
		pgtest.Must(r.t, replication.CopyWithDigests(ctx, conn.Conn().PgConn(), source, t.Shape.Active(), take))
	} else {
		pgtest.Must(r.t, replication.CopyRows(ctx, conn.Conn().PgConn(), source, t.Shape.Active(), "true", take))
	}
}

// changes reads lines such as "insert 1,a", "update 1,a>2,b", "delete 1,a", "remove 1,a" (pgstow's own delete)
// and "truncate", which are parted by semicolons. An empty value is NULL, and ~ is a large one that was not sent again.
func (r *rig) changes(t archive.Table, script string) (changes []change.Change) {
	relation := &change.Relation{OID: t.Shape.OID, Full: t.Shape.Keyless()}
	for _, c := range t.Shape.Active() {
		relation.Columns = append(relation.Columns, change.Column{Name: c.Name, OID: c.SourceOID, Key: slices.Contains(t.Shape.Key, c.Name)})
	}
	notSent := change.Tuple{0, 1, 'u'}.Values()[0]
	tuple := func(text string) change.Tuple {
		var row change.Row
		for value := range strings.SplitSeq(text, ",") {
			switch value {
			case "":
				row = append(row, nil)
			case "~":
				row = append(row, notSent)
			default:
				row = append(row, []byte(value))
			}
		}
		return row.Tuple()
	}
	for line := range strings.SplitSeq(script, "; ") {
		verb, values, _ := strings.Cut(line, " ")
		c := change.Change{Relation: relation, LSN: r.lsn + 1, XID: 1, Op: change.Delete, Ours: verb == "remove"}
		switch before, after, _ := strings.Cut(values, ">"); verb {
		case "insert":
			c.Op, c.New = change.Insert, tuple(values)
		case "update":
			if c.Op, c.New = change.Update, tuple(after); before != "" {
				c.Old = tuple(before)
			}
		case "truncate":
			c.Op = change.Truncate
		default:
			c.Old = tuple(values)
		}
		changes = append(changes, c)
	}
	return changes
}

// commit runs work in one of the stream's transactions.
func (r *rig) commit(work func(*archive.Applier)) error {
	r.t.Helper()
	applier, err := r.writer.Begin(r.t.Context())
	pgtest.Must(r.t, err)
	defer applier.Close()
	work(applier)
	if err := applier.Commit(r.t.Context(), r.lsn, &change.Batch{End: r.lsn + 2}, r.lsn+1); err != nil {
		return err
	}
	r.lsn += 2
	return nil
}

// stream applies changes as the stream does, and reports whether the result is exact.
func (r *rig) stream(target archive.Target, changes []change.Change) (exact bool) {
	r.t.Helper()
	pgtest.Must(r.t, r.commit(func(a *archive.Applier) {
		var err error
		exact, err = a.Apply(r.t.Context(), target, changes)
		pgtest.Must(r.t, err)
		pgtest.Must(r.t, a.Send(r.t.Context()))
	}))
	return exact
}

// rows prints a view's rows, as in "1,a:live 2,b:deleted".
func (r *rig) rows(t archive.Table) (text string) {
	r.t.Helper()
	err := r.writer.Pool.QueryRow(r.t.Context(), fmt.Sprintf(`
		SELECT coalesce(string_agg(line, ' ' ORDER BY line COLLATE "C"), '')
		FROM (SELECT concat(array_to_string(ARRAY[%s], ',', '-'), ':', _stow_state) AS line FROM %s) AS lines`,
		pg.Join(t.Shape.Columns, func(c model.Column) string { return pg.Ident(c.Name) + "::text" }), t.View())).Scan(&text)
	pgtest.Must(r.t, err)
	return text
}

func (r *rig) expect(what string, t archive.Table, want string) {
	r.t.Helper()
	if got := r.rows(t); got != want {
		r.t.Errorf("%s:\n got %s\nwant %s", what, got, want)
	}
	if _, faults, err := archive.CheckLedger(r.t.Context(), r.writer.Pool, t); err != nil || faults != nil {
		r.t.Errorf("%s: the ledger is off: %v %v", what, faults, err)
	}
}
