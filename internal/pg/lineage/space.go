// Package lineage follows links between rows in the archive: from parents to the children that left with them,
// and back. It gathers rows in temporary tables on one connection, from the cold tables, the live tables
// and the tiered files alike, and changes no history.
package lineage

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// Table is a table of the archive.
type Table struct {
	ID    int32
	Name  model.TableName
	Shape model.Shape
	// Live and Cold name its two relations, ready for SQL.
	Live, Cold string
}

// Files reaches the tiered rows.
type Files interface {
	// Has reports whether a table has any.
	Has(table int32) bool
	// Copy inserts those that meet a condition into a table on the space's connection: the archive's own columns
	// and the given ones. It skips the rows that are there already.
	Copy(ctx context.Context, table int32, where, into string, columns []model.Column) error
}

// Options say what a space covers.
type Options struct {
	Tables []Table
	// Links lists every link that will be followed. Both tables of each must be among Tables.
	Links []model.Link
	// Conditions lists all SQL that rows will be judged by, so that only its columns are read from files.
	Conditions []string
	// Files is nil if tiered rows are to be left out.
	Files Files
}

// Space is where sets of rows are gathered. It is not safe for concurrent use.
type Space struct {
	db     pg.Querier
	files  Files
	order  []*table
	tables map[int32]*table
	joins  []*join
	// made lists the temporary tables.
	made []string
}

type table struct {
	Table
	// carried are the columns that a set keeps of each row, and read those that are copied from files.
	carried, read []model.Column
	// copies names the temporary table of rows copied from files. It is empty if the table has no files.
	copies string
	// copied is set once that holds all of them.
	copied bool
}

func (t *table) alias() string { return pg.Ident(t.Name.Name) }

// Connect makes a pool of one connection to a pool's database, on which temporary tables last from one statement to
// the next. If that connection is lost they are gone, and the statements that name them fail.
func Connect(ctx context.Context, pool *pgxpool.Pool) (*pgxpool.Pool, error) {
	config := pool.Config()
	config.MaxConns, config.MinConns = 1, 0
	config.MaxConnLifetime, config.MaxConnIdleTime = 1000*time.Hour, 1000*time.Hour
	maps.Copy(config.ConnConfig.RuntimeParams, pg.Settings{"default_transaction_read_only": "off", "temp_buffers": "64MB", "work_mem": "64MB"})
	return pgxpool.NewWithConfig(ctx, config)
}

// Open prepares a space on db, which must be one connection.
func Open(ctx context.Context, db pg.Querier, o Options) (*Space, error) {
	s := &Space{db: db, files: o.Files, tables: map[int32]*table{}}
	for _, t := range o.Tables {
		if s.tables[t.ID] == nil {
			s.tables[t.ID] = &table{Table: t, carried: t.Shape.KeyColumns()}
			s.order = append(s.order, s.tables[t.ID])
		}
	}
	for _, link := range o.Links {
		if s.join(link) != nil {
			continue
		}
		j, err := s.newJoin(ctx, link)
		if err != nil {
			return nil, err
		}
		j.parent.carried = union(j.parent.carried, j.parent.columns)
		j.child.carried = union(j.child.carried, j.child.columns, Mentioned(link.Where, j.child.Name, j.child.Shape))
		s.joins = append(s.joins, j)
	}
	conditions := strings.Join(o.Conditions, "\n")
	for _, t := range s.order {
		if o.Files == nil || !o.Files.Has(t.ID) {
			continue
		}
		t.read, t.copies = union(t.carried, Mentioned(conditions, t.Name, t.Shape)), s.Temporary("copies")
		if err := s.createCopies(ctx, t, t.copies); err != nil {
			return nil, err
		}
	}
	return s, nil
}

const stored = "_stow_id, _stow_lsn, _stow_state, _stow_archived_at"

func (s *Space) createCopies(ctx context.Context, t *table, name string) error {
	_, err := s.db.Exec(ctx, fmt.Sprintf("CREATE TEMP TABLE %s AS SELECT %s, %s FROM %s AS c LIMIT 0; CREATE UNIQUE INDEX ON %[1]s (_stow_id)",
		name, stored, pg.Names("", t.Shape.Columns), t.Cold))
	return t.failed("prepare to read the files of", err)
}

func (t *table) failed(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", doing, t.Name, err)
}

func union(lists ...[]model.Column) []model.Column {
	all := slices.Concat(lists...)
	slices.SortFunc(all, func(a, b model.Column) int { return a.ID - b.ID })
	return slices.CompactFunc(all, func(a, b model.Column) bool { return a.ID == b.ID })
}

var temporaries atomic.Int64

// Temporary gives a name for a temporary table, which Close drops.
func (s *Space) Temporary(purpose string) string {
	s.made = append(s.made, fmt.Sprintf("pg_temp._stow_%s_%d", purpose, temporaries.Add(1)))
	return s.made[len(s.made)-1]
}

// Close drops the temporary tables. Closing the connection does the same.
func (s *Space) Close(ctx context.Context) error {
	if len(s.made) == 0 {
		return nil
	}
	_, err := s.db.Exec(ctx, "DROP TABLE IF EXISTS "+strings.Join(s.made, ", "))
	return err
}

func (s *Space) join(link model.Link) *join {
	if i := slices.IndexFunc(s.joins, func(j *join) bool { return Same(j.Link, link) }); i >= 0 {
		return s.joins[i]
	}
	return nil
}

// Scope is which of a table's rows are meant.
type Scope int

// The scopes.
const (
	// History is the cold rows, hidden ones included, and the tiered ones.
	History Scope = iota
	// Everywhere adds the live rows. Each has a negative _stow_id, and a _stow_lsn later than any other row's.
	Everywhere
)

// liveID numbers a live row by its place.
const liveID = "-1 - ((ctid::text::point)[0]::bigint * 65536 + (ctid::text::point)[1]::bigint)"

// LivePlace is the ctid that a live row of a set had when it was found.
const LivePlace = "format('(%s,%s)', (-1 - _stow_id) / 65536, (-1 - _stow_id) % 65536)::tid"

// Rows is a FROM item for a table's rows. Of the tiered ones it has those that were fetched, and only the columns
// that the space's links and conditions name.
func (s *Space) Rows(id int32, scope Scope) string { return s.tables[id].rows(scope) }

func (t *table) rows(scope Scope) string {
	columns := pg.Names("", t.Shape.Columns)
	parts := []string{fmt.Sprintf("SELECT %s, _stow_hidden, false AS _stow_tiered, %s FROM %s AS c", stored, columns, t.Cold)}
	if t.copies != "" {
		parts = append(parts, fmt.Sprintf("SELECT %s, false, true, %s FROM %s", stored, columns, t.copies))
	}
	if scope == Everywhere {
		parts = append(parts, fmt.Sprintf("SELECT %s, %d, 'live'::text, NULL::timestamptz, false, false, %s FROM %s", liveID, math.MaxInt64, columns, t.Live))
	}
	return "(" + strings.Join(parts, " UNION ALL ") + ")"
}

// Fetch makes the tiered rows that meet a condition part of Rows.
func (s *Space) Fetch(ctx context.Context, id int32, where string) error {
	t := s.tables[id]
	if t.copies == "" || t.copied {
		return nil
	}
	if err := s.files.Copy(ctx, id, where, t.copies, t.read); err != nil {
		return t.failed("read the files of", err)
	}
	t.copied = where == "true"
	return t.failed("read the files of", s.analyze(ctx, t.copies, t.carried))
}

func (s *Space) analyze(ctx context.Context, relation string, columns []model.Column, more ...string) error {
	names := slices.Concat([]string{"_stow_id"}, more, pg.Each(columns, func(c model.Column) string { return pg.Ident(c.Name) }))
	_, err := s.db.Exec(ctx, fmt.Sprintf("SET LOCAL default_statistics_target = 10; ANALYZE %s (%s)", relation, strings.Join(names, ", ")))
	return err
}
