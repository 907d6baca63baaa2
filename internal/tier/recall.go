package tier

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// The planner reasons about each value of a list up to this length, and about none of a longer one.
const provableValues = 100

// Recall puts in PostgreSQL all that is needed to work on some of a family's rows: those rows, every
// row that references them, and the other versions of their keys, which decide what belongs to which.
type Recall struct {
	// Conn is the recall's own, for its temporary tables. Close it afterwards.
	Conn   *pgx.Conn
	Family archive.Family
	// Keeper serves for each table in turn.
	Keeper Keeper
	// Copy leaves the tiers as they are, and copies the rows to where Staged reads them, until Unstage.
	Copy bool
}

// Any reports whether any of the tables has tiered rows.
func Any(ctx context.Context, db pg.Querier, tables []archive.Table) (tiered bool, err error) {
	ids := make([]int32, len(tables))
	for i, t := range tables {
		ids[i] = t.ID
	}
	err = db.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pgstow.tier_files WHERE table_id = ANY ($1))`, ids).Scan(&tiered)
	return tiered, err
}

// The copies are read on another connection, so their table cannot be a temporary one.
func staging(t archive.Table) string { return fmt.Sprintf("pgstow_data.staged_%d", t.ID) }

func needed(t archive.Table) string { return fmt.Sprintf("pg_temp.needed_%d", t.ID) }

// Staged is a FROM item for a table's cold rows and its copied ones together.
func Staged(t archive.Table) string {
	return "(TABLE " + t.Cold() + " UNION ALL TABLE " + staging(t) + ")"
}

// Unstage drops the tables' copied rows, if there are any.
func Unstage(ctx context.Context, db pg.Querier, tables []archive.Table) error {
	_, err := db.Exec(ctx, "DROP TABLE IF EXISTS "+pg.Join(tables, staging))
	return err
}

// Run recalls the rows of the family's own table that meet a condition, and all that goes with them.
func (r Recall) Run(ctx context.Context, where model.Condition) error {
	if err := r.prepare(ctx); err != nil {
		return err
	}
	// found counts each table's needed rows, and followed what that count was when a link was last followed.
	found, followed, root := map[int32]int64{}, make([]int64, len(r.Family.Links)), r.Family.Tables[0]
	var err error
	found[root.ID], err = r.need(ctx, root, where)
	for i := 0; i < len(followed) && err == nil; i++ {
		if link := r.Family.Links[i]; followed[i] < found[link.Parent] {
			var more int64
			followed[i] = found[link.Parent]
			more, err = r.follow(ctx, link)
			found[link.Child] += more
			i = -1 // It may lead back to an earlier link.
		}
	}
	return err
}

func (r Recall) prepare(ctx context.Context) error {
	err := Unstage(ctx, r.Conn, r.Family.Tables)
	for _, t := range r.Family.Tables {
		sql := fmt.Sprintf("CREATE TABLE %s AS SELECT %s FROM %s LIMIT 0; CREATE UNIQUE INDEX ON %[1]s (_stow_id)", needed(t), r.referenced(t), t.Cold())
		if r.Copy {
			sql += fmt.Sprintf("; CREATE UNLOGGED TABLE %s (LIKE %s INCLUDING DEFAULTS, UNIQUE (_stow_id))", staging(t), t.Cold())
		}
		if err == nil {
			_, err = r.Conn.Exec(ctx, sql)
		}
	}
	return err
}

// referenced lists for SQL a table's row ID, and the columns at which its children point.
func (r Recall) referenced(t archive.Table) string {
	return pg.Names("", slices.DeleteFunc(storedColumns(t), func(c model.Column) bool {
		return c.ID != RowID.ID && !slices.ContainsFunc(r.Family.Links, func(l model.Link) bool {
			return l.Parent == t.ID && slices.Contains(l.ParentColumns, c.ID)
		})
	}))
}

func (r Recall) bring(ctx context.Context, t archive.Table, where model.Condition) error {
	k := r.Keeper
	k.DB, k.Table = r.Conn, t
	if !r.Copy {
		return k.Untier(ctx, where)
	}
	listing, err := List(ctx, r.Conn, t.ID)
	if err != nil {
		return err
	}
	return Match{k.Files, t, where}.CopyInto(ctx, listing, staging(t), storedColumns(t))
}

// need brings the rows that meet a condition, notes them with the cold ones that do, and counts those newly noted.
func (r Recall) need(ctx context.Context, t archive.Table, where model.Condition) (int64, error) {
	if err := r.bring(ctx, t, where); err != nil {
		return 0, err
	}
	from := t.Cold()
	if r.Copy {
		from = Staged(t)
	}
	tag, err := r.Conn.Exec(ctx, fmt.Sprintf("INSERT INTO %s SELECT %s FROM %s AS %s WHERE (%s\n) ON CONFLICT DO NOTHING",
		needed(t), r.referenced(t), from, pg.Ident(t.Name.Name), where.SQL), Args(where.Args)...)
	return tag.RowsAffected(), err
}

func (r Recall) follow(ctx context.Context, link model.Link) (int64, error) {
	parent, parentColumns := r.end(link.Parent, link.ParentColumns)
	child, childColumns := r.end(link.Child, link.ChildColumns)
	versions, err := r.among(ctx, parentColumns, parent, parentColumns)
	if err == nil {
		err = r.bring(ctx, parent, versions)
	}
	if err != nil {
		return 0, err
	}
	children, err := r.among(ctx, childColumns, parent, parentColumns)
	if err != nil {
		return 0, err
	}
	return r.need(ctx, child, children)
}

func (r Recall) end(table int32, ids []int) (t archive.Table, columns []model.Column) {
	t = r.Family.Tables[slices.IndexFunc(r.Family.Tables, func(t archive.Table) bool { return t.ID == table })]
	for _, id := range ids {
		columns = append(columns, t.Shape.Columns[slices.IndexFunc(t.Shape.Columns, func(c model.Column) bool { return c.ID == id })])
	}
	return t, columns
}

// among is the condition that columns equal the keys of one of a parent's needed rows. It repeats the
// first column's values as constants, by which files can be ruled out.
func (r Recall) among(ctx context.Context, columns []model.Column, parent archive.Table, keys []model.Column) (model.Condition, error) {
	var ours, theirs []string
	for i, key := range keys {
		spelled := "%s"
		if key.AsText { // It may be citext, and a few rows too many do no harm.
			spelled = "lower(%s::text)"
		}
		ours, theirs = append(ours, fmt.Sprintf(spelled, pg.Ident(columns[i].Name))), append(theirs, fmt.Sprintf(spelled, pg.Ident(key.Name)))
	}
	sql := fmt.Sprintf("(%s) IN (SELECT %s FROM %s)", strings.Join(ours, ", "), strings.Join(theirs, ", "), needed(parent))
	if !parquetfile.Ordered(keys[0].OID) {
		return model.Condition{SQL: sql}, nil
	}
	var values []string
	err := r.Conn.QueryRow(ctx, fmt.Sprintf(`
		SELECT ARRAY(SELECT k::text FROM (SELECT DISTINCT %[1]s AS k FROM %[2]s WHERE %[1]s IS NOT NULL ORDER BY 1 LIMIT $1) least_ones ORDER BY least_ones.k)
		    || ARRAY(SELECT n.%[1]s::text FROM %[2]s n WHERE %[1]s IS NOT NULL ORDER BY n.%[1]s DESC LIMIT 1)`,
		theirs[0], needed(parent)), provableValues).Scan(&values)
	values = pg.Each(values, func(value string) string { return pg.Literal(value) + "::" + keys[0].Type })
	if len(values) > provableValues {
		sql += fmt.Sprintf(" AND %s BETWEEN %s AND %s", ours[0], values[0], values[len(values)-1])
	} else if len(values) > 0 {
		sql += fmt.Sprintf(" AND %s IN (%s)", ours[0], strings.Join(values, ", "))
	}
	return model.Condition{SQL: sql}, err
}
