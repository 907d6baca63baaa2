package lineage

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// BatchRows is how many of the rows that Add finds share a _stow_batch. Their children take their number.
const BatchRows = 50_000

// Set is some rows of each of a space's tables. Of a row it keeps _stow_id, _stow_lsn, _stow_state, _stow_hidden,
// _stow_tiered, _stow_batch, its key and the columns of its links.
type Set struct {
	*Space
	names map[int32]string
	sizes map[int32]int64
	// round numbers the steps of walks. The rows that Add found have round zero.
	round int
}

// NewSet makes an empty set.
func (s *Space) NewSet(ctx context.Context) (*Set, error) {
	set := &Set{Space: s, names: map[int32]string{}, sizes: map[int32]int64{}}
	var statements []string
	for _, t := range s.order {
		set.names[t.ID] = s.Temporary("set")
		statements = append(statements, fmt.Sprintf(`
			CREATE TEMP TABLE %s AS SELECT %s, 0 AS _stow_batch, 0 AS _stow_round FROM %s AS r LIMIT 0;
			CREATE UNIQUE INDEX ON %[1]s (_stow_id); CREATE INDEX ON %[1]s (_stow_round)`, set.names[t.ID], t.list(""), t.rows(History)))
	}
	if _, err := s.db.Exec(ctx, strings.Join(statements, ";")); err != nil {
		return nil, fmt.Errorf("make temporary tables in the archive: %w", err)
	}
	return set, nil
}

// list is the columns that a set keeps, before its own two.
func (t *table) list(prefix string) string {
	list := fmt.Sprintf("%[1]s_stow_id, %[1]s_stow_lsn, %[1]s_stow_state, %[1]s_stow_hidden, %[1]s_stow_tiered", prefix)
	if len(t.carried) == 0 {
		return list
	}
	return list + ", " + pg.Names(prefix, t.carried)
}

// Of names the temporary table of the set's rows of one table.
func (s *Set) Of(id int32) string { return s.names[id] }

// Size counts the set's rows of one table.
func (s *Set) Size(id int32) int64 { return s.sizes[id] }

// Add adds the rows of a table that meet a condition, which may name the table.
func (s *Set) Add(ctx context.Context, id int32, scope Scope, where string) error {
	if err := s.Fetch(ctx, id, where); err != nil {
		return err
	}
	return s.AddFetched(ctx, id, scope, where)
}

// AddFetched is Add for a condition that files cannot be asked, after a Fetch of at least its rows.
func (s *Set) AddFetched(ctx context.Context, id int32, scope Scope, where string) error {
	t := s.tables[id]
	return t.failed("find rows of", s.insert(ctx, t, fmt.Sprintf("SELECT %s, (row_number() OVER () - 1) / %d, 0 FROM %s AS %s WHERE %s",
		t.list(""), BatchRows, t.rows(scope), t.alias(), pg.Enclose(where))))
}

// insert adds the rows of a query that gives each once. It uses the extended protocol, under which a user's
// condition cannot hold a second statement.
func (s *Set) insert(ctx context.Context, t *table, query string) error {
	if s.sizes[t.ID] > 0 {
		query += " ON CONFLICT DO NOTHING" // It doubles the cost of a row.
	}
	rows, _ := s.db.Query(ctx, "INSERT INTO "+s.names[t.ID]+" "+query, pgx.QueryExecModeExec)
	rows.Close()
	s.sizes[t.ID] += rows.CommandTag().RowsAffected()
	return rows.Err()
}

// AddCommon adds the rows that two other sets share.
func (s *Set) AddCommon(ctx context.Context, a, b *Set) error {
	for _, t := range s.order {
		if a.sizes[t.ID] == 0 || b.sizes[t.ID] == 0 {
			continue
		}
		err := s.insert(ctx, t, fmt.Sprintf("SELECT %s, _stow_batch, 0 FROM %s WHERE _stow_id IN (SELECT _stow_id FROM %s)", t.list(""), a.names[t.ID], b.names[t.ID]))
		if err != nil {
			return t.failed("compare sets of rows of", err)
		}
	}
	return nil
}

// AddFrom adds all that another set has of one table.
func (s *Set) AddFrom(ctx context.Context, other *Set, id int32) error {
	t := s.tables[id]
	return t.failed("copy a set of rows of", s.insert(ctx, t, fmt.Sprintf("SELECT %s, _stow_batch, 0 FROM %s", t.list(""), other.names[id])))
}

// Subtract takes out the rows of another set, and counts those of each table.
func (s *Set) Subtract(ctx context.Context, other *Set) (map[int32]int64, error) {
	counts := map[int32]int64{}
	for _, t := range s.order {
		if other.sizes[t.ID] == 0 {
			continue
		}
		n, err := s.Drop(ctx, t.ID, "_stow_id IN (SELECT _stow_id FROM "+other.names[t.ID]+")")
		if err != nil {
			return nil, err
		}
		counts[t.ID] = n
	}
	return counts, nil
}

// Drop takes out the rows that meet a condition over the set's own columns, and counts them.
func (s *Set) Drop(ctx context.Context, id int32, where string) (int64, error) {
	tag, err := s.db.Exec(ctx, "DELETE FROM "+s.names[id]+" WHERE "+where)
	s.sizes[id] -= tag.RowsAffected()
	return tag.RowsAffected(), s.tables[id].failed("narrow a set of rows of", err)
}

// Count counts the rows that meet a condition over the set's own columns.
func (s *Set) Count(ctx context.Context, id int32, where string) (rows int64, err error) {
	if s.sizes[id] == 0 {
		return 0, nil
	}
	err = s.db.QueryRow(ctx, "SELECT count(*) FROM "+s.names[id]+" WHERE "+where).Scan(&rows)
	return rows, s.tables[id].failed("count rows of", err)
}

// Analyze tells the planner what the set holds of a table.
func (s *Set) Analyze(ctx context.Context, id int32) error {
	t := s.tables[id]
	return t.failed("analyze a set of rows of", s.analyze(ctx, s.names[id], t.carried, "_stow_round", "_stow_batch", "_stow_tiered"))
}

// InFiles is the condition that picks the set's tiered rows from a table's files. It is empty if there are none.
func (s *Set) InFiles(ctx context.Context, id int32) (string, error) {
	if n, err := s.Count(ctx, id, "_stow_tiered"); n == 0 {
		return "", err
	}
	if err := s.Analyze(ctx, id); err != nil {
		return "", err
	}
	ids := end{table: s.tables[id], columns: []model.Column{{Name: "_stow_id", Type: "bigint"}}, forms: []string{"%s"}}
	return s.among(ctx, ids, ids, s.names[id]+" WHERE _stow_tiered")
}

// The planner reasons about each value of a list up to this length, and about none of a longer one.
const provableValues = 100

// among is the condition that the columns of one end equal those of the other in some rows. It repeats the first
// column's values as constants, by which files can be ruled out.
func (s *Space) among(ctx context.Context, wanted, known end, from string) (string, error) {
	ours, theirs := wanted.keys(""), known.keys("")
	sql := fmt.Sprintf("(%s) IN (SELECT %s FROM %s)", strings.Join(ours, ", "), strings.Join(theirs, ", "), from)
	if known.forms[0] != "%s" {
		return sql, nil
	}
	var values []string
	err := s.db.QueryRow(ctx, fmt.Sprintf(`
		WITH keys AS NOT MATERIALIZED (SELECT k FROM (SELECT %s AS k FROM %s) AS known WHERE k IS NOT NULL)
		SELECT ARRAY(SELECT k::text FROM (SELECT DISTINCT k FROM keys ORDER BY k LIMIT $1) AS least_ones ORDER BY least_ones.k)
		    || ARRAY(SELECT k::text FROM keys ORDER BY keys.k DESC LIMIT 1)`,
		theirs[0], from), provableValues).Scan(&values)
	values = pg.Each(values, func(value string) string { return pg.Literal(value) + "::" + known.columns[0].Type })
	switch {
	case err != nil:
		return "", known.failed("list keys of", err)
	case len(values) == 0:
		return "false", nil
	case len(values) > provableValues:
		return fmt.Sprintf("%s AND %s BETWEEN %s AND %s", sql, ours[0], values[0], values[len(values)-1]), nil
	}
	return fmt.Sprintf("%s AND %s IN (%s)", sql, ours[0], strings.Join(values, ", ")), nil
}

// Whole is a query for the set's history of a table, with _stow_id and every column. If the tiered rows have been
// moved back to the cold table since they were found, untiered says so.
func (s *Set) Whole(ctx context.Context, id int32, untiered bool) (string, error) {
	t := s.tables[id]
	columns := stored + ", " + pg.Names("", t.Shape.Columns)
	query := fmt.Sprintf("SELECT %s FROM %s AS c WHERE _stow_id IN (SELECT _stow_id FROM %s)", columns, t.Cold, s.names[id])
	if err := s.Analyze(ctx, id); err != nil || untiered {
		return query, err
	}
	where, err := s.InFiles(ctx, id)
	if where == "" {
		return query, err
	}
	copies := s.Temporary("whole")
	if err := s.createCopies(ctx, t, copies); err != nil {
		return "", err
	}
	return query + " UNION ALL TABLE " + copies, t.failed("read the files of", s.files.Copy(ctx, id, where, copies, t.Shape.Columns))
}
