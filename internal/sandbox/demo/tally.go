package demo

import (
	"context"
	"fmt"
	"strings"

	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

// tables are those that the demo's policies cover.
var tables = []struct{ name, columns string }{
	{"orders", "id, customer_id, status, total, created_at"},
	{"order_items", "order_id, line, product, quantity"},
	{"page_views", "id, path, client, viewed_at"},
}

// tally is a count of rows and the sum of their hashes.
type tally struct{ rows, hash int64 }

func (t tally) plus(other tally) tally { return tally{t.rows + other.rows, t.hash + other.hash} }

// tallies runs the statements in before, then tallies each table's rows in a schema that meet a condition.
func tallies(ctx context.Context, server *pgserver.Server, database, before, schema, condition string) (map[string]tally, error) {
	var sql strings.Builder
	sql.WriteString(before)
	for _, table := range tables {
		fmt.Fprintf(&sql, ";SELECT count(*), coalesce(sum(hashtext(ROW(%s)::text)), 0) FROM %s.%s WHERE %s", table.columns, schema, table.name, condition)
	}
	out, err := server.Query(ctx, database, sql.String())
	if err != nil {
		return nil, err
	}
	lines, found := strings.Split(out, "\n"), map[string]tally{}
	for i, line := range lines[len(lines)-len(tables):] {
		var t tally
		if _, err := fmt.Sscanf(line, "%d|%d", &t.rows, &t.hash); err != nil {
			return nil, err
		}
		found[tables[i].name] = t
	}
	return found, nil
}

// write runs inserts on the source, and tallies the new rows in the same transaction.
func (s *Shop) write(ctx context.Context, sql string) error {
	added, err := tallies(ctx, s.Source, SourceDB, sql, "public", "xmin = pg_current_xact_id()::xid")
	for table, rows := range added {
		s.written[table] = s.written[table].plus(rows)
	}
	return err
}

// census is where each table's rows are. kept is all that the archive holds; archived is the part that has left the source.
type census struct{ source, kept, archived map[string]tally }

func (s *Shop) count(ctx context.Context) (c census, err error) {
	if c.source, err = tallies(ctx, s.Source, SourceDB, "", "public", "true"); err != nil {
		return c, err
	}
	made, err := s.Archive.Query(ctx, ArchiveDB, fmt.Sprintf("SELECT count(*) >= %d FROM pg_views WHERE schemaname = 'shop'", len(tables)))
	if err != nil || made != "t" {
		return c, err
	}
	if c.kept, err = tallies(ctx, s.Archive, ArchiveDB, "", "shop", "true"); err != nil {
		return c, err
	}
	c.archived, err = tallies(ctx, s.Archive, ArchiveDB, "", "shop", "_stow_state = 'archived'")
	return c, err
}

// mismatch names a table unless every row written is either on the source and mirrored, or archived, unchanged and once.
func (c census) mismatch(written map[string]tally) error {
	for _, table := range tables {
		source, archived := c.source[table.name], c.archived[table.name]
		if archived.rows == 0 || c.kept[table.name] != written[table.name] || source.plus(archived) != written[table.name] {
			return fmt.Errorf("%s does not add up: %d rows written, %d on the source, %d in the archive, %d of them archived",
				table.name, written[table.name].rows, source.rows, c.kept[table.name].rows, archived.rows)
		}
	}
	return nil
}
