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

// Match is the tiered rows of a table that meet a condition, which may be any SQL over its columns.
type Match struct {
	Files
	Table archive.Table
	Where model.Condition
}

// mentioned lists the columns that the condition may refer to, and perhaps some more.
func (m Match) mentioned() []model.Column {
	whole := Mentions(m.Where.SQL, m.Table.Name.Name)
	return slices.DeleteFunc(storedColumns(m.Table), func(c model.Column) bool {
		return !whole && c.ID != RowID.ID && !Mentions(m.Where.SQL, c.Name)
	})
}

// Mentions reports whether SQL may use a name. It errs towards yes.
func Mentions(sql, name string) bool {
	sql, name = strings.ToLower(sql), strings.ToLower(strings.ReplaceAll(name, `"`, `""`))
	if strings.Contains(sql, `u&"`) { // Escapes can spell any name.
		return true
	}
	letter := func(at int) bool {
		return 0 <= at && at < len(sql) && (sql[at] == '_' || 'a' <= sql[at] && sql[at] <= 'z')
	}
	for at := range len(sql) {
		if strings.HasPrefix(sql[at:], name) && !letter(at-1) && !letter(at+len(name)) {
			return true
		}
	}
	return false
}

// possible reports whether a row within the bounds might meet sql, which is the condition or its
// opposite. It asks the planner, which plans no scan where it can prove that the two contradict
// each other. Whatever it cannot prove counts as possible.
func (m Match) possible(ctx context.Context, bounds parquetfile.Bounds, sql string) (bool, error) {
	columns, terms := m.mentioned(), []string{"(" + sql + "\n)"}
	for _, c := range columns {
		if bound, known := bounds[parquetfile.BoundKey(c.ID, c.OID)]; known && parquetfile.Ordered(c.OID) {
			terms = append(terms, within(c, bound))
		}
	}
	explain := fmt.Sprintf(`EXPLAIN (FORMAT JSON, COSTS off) SELECT FROM json_to_recordset('[]') AS %s(%s) WHERE %s`, pg.Ident(m.Table.Name.Name),
		pg.Join(columns, func(c model.Column) string { return pg.Ident(c.Name) + " " + c.Type }), strings.Join(terms, " AND "))
	var plans []struct {
		Plan struct {
			Filter string `json:"One-Time Filter"`
		}
	}
	err := pgx.BeginFunc(ctx, m.DB, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SET LOCAL constraint_exclusion = on; SET LOCAL transaction_read_only = on`); err != nil {
			return err
		}
		return tx.QueryRow(ctx, explain, Args(m.Where.Args)...).Scan(&plans)
	})
	if err != nil {
		return false, fmt.Errorf("apply the condition to tiered rows: %w", err)
	}
	return len(plans) != 1 || plans[0].Plan.Filter != "false", nil
}

func within(c model.Column, bound parquetfile.Bound) string {
	name := pg.Ident(c.Name)
	if bound.Min == nil || bound.Max == nil {
		return name + " IS NULL"
	}
	between := fmt.Sprintf("%s BETWEEN %s::%s AND %s::%[3]s", name, pg.Literal(*bound.Min), c.Type, pg.Literal(*bound.Max))
	if bound.Nulls {
		return "(" + between + " OR " + name + " IS NULL)"
	}
	return between
}

// hits lists, for each row group of a file, the places of the rows that match.
type hits struct {
	places map[int][]int32
	rows   int64
}

// find opens a file only if it may have matching rows, and then only the groups that may. It calls
// visit, if set, for each group that has some, while that group is loaded.
func (m Match) find(ctx context.Context, f file, visit func(*Reader, []int32) error) (hits, error) {
	found := hits{places: map[int][]int32{}}
	if may, err := m.possible(ctx, f.Bounds, m.Where.SQL); !may {
		return found, err
	}
	r, err := m.Open(ctx, f.Path)
	if err != nil {
		return found, err
	}
	choose := m.findInGroup
	if visit != nil && f.Rows >= manyRows {
		if all, err := m.whole(ctx, f); err != nil {
			return found, err
		} else if all {
			choose = allInGroup
		}
	}
	for i := range r.file.Groups {
		places, err := choose(ctx, r, i)
		if err != nil {
			return found, err
		}
		if len(places) > 0 && visit != nil {
			r.Narrow(places)
			if err := visit(r, places); err != nil {
				return found, err
			}
		}
		found.places[i], found.rows = places, found.rows+int64(len(places))
	}
	return found, nil
}

// allInGroup loads a group and lists all of its places, for a file in which every row is known to match.
func allInGroup(_ context.Context, r *Reader, group int) ([]int32, error) {
	if err := r.Load(group); err != nil {
		return nil, err
	}
	places := make([]int32, r.Rows())
	for i := range places {
		places[i] = int32(i)
	}
	return places, nil
}

func (m Match) findInGroup(ctx context.Context, r *Reader, group int) ([]int32, error) {
	if may, err := m.possible(ctx, r.file.Groups[group].Bounds, m.Where.SQL); !may {
		return nil, err
	}
	if err := r.Load(group); err != nil {
		return nil, err
	}
	columns := m.mentioned()
	values, err := r.Read(columns)
	if err != nil {
		return nil, err
	}
	relation, args := Relation(columns, values, m.Where.Args)
	rows, _ := m.DB.Query(ctx, fmt.Sprintf("SELECT %s::int FROM %s %s WHERE (%s\n) ORDER BY 1", Place, relation, pg.Ident(m.Table.Name.Name), m.Where.SQL), args...)
	return pgx.CollectRows(rows, pgx.RowTo[int32])
}

// whole reports whether the manifest alone proves that every row of a file matches.
func (m Match) whole(ctx context.Context, f file) (bool, error) {
	others, err := m.possible(ctx, f.Bounds, "("+m.Where.SQL+"\n) IS NOT TRUE")
	return !others && err == nil, err
}

// Count counts the matching rows.
func (m Match) Count(ctx context.Context) (int64, error) {
	listing, err := List(ctx, m.DB, m.Table.ID)
	if err != nil {
		return 0, err
	}
	return m.CountIn(ctx, listing)
}

// CountIn counts the matching rows of the listed files.
func (m Match) CountIn(ctx context.Context, listing Listing) (int64, error) {
	var count int64
	for _, f := range listing.files {
		found, err := m.in(ctx, f)
		if err != nil {
			return 0, err
		}
		count += found.rows
	}
	return count, nil
}

// in finds a file's matching rows. It gives no places if the manifest alone proves that all of them match.
func (m Match) in(ctx context.Context, f file) (hits, error) {
	all, err := m.whole(ctx, f)
	if err != nil {
		return hits{}, err
	}
	if all {
		return hits{rows: f.Rows}, nil
	}
	return m.find(ctx, f, nil)
}

// Listing is a table's files at one moment.
type Listing struct{ files []file }

// Empty reports whether the table had no file.
func (l Listing) Empty() bool { return len(l.files) == 0 }

// List reads the manifest. Called in the snapshot that reads the cold table, it misses and repeats no row.
func List(ctx context.Context, db pg.Querier, table int32) (Listing, error) {
	files, err := listFiles(ctx, db, table)
	return Listing{files}, err
}

// CopyInto inserts columns of the matching rows into a table, and leaves the files as they are.
func (m Match) CopyInto(ctx context.Context, listing Listing, target string, columns []model.Column) error {
	for _, f := range listing.files {
		if _, err := m.find(ctx, f, func(r *Reader, places []int32) error { return r.insert(ctx, m.DB, target, columns, places) }); err != nil {
			return err
		}
	}
	return nil
}

// insert copies some rows of the loaded group into a table.
func (r *Reader) insert(ctx context.Context, db pg.Querier, target string, columns []model.Column, places []int32) error {
	values, err := r.Read(columns)
	if err != nil {
		return err
	}
	for i, all := range values {
		values[i] = make([][]byte, len(places))
		for row, place := range places {
			values[i][row] = all[place]
		}
	}
	relation, args := Relation(columns, values, nil)
	_, err = db.Exec(ctx, fmt.Sprintf(`INSERT INTO %s (%s) SELECT %[2]s FROM %s t ON CONFLICT DO NOTHING`, target, pg.Names("", columns), relation), args...)
	return err
}
