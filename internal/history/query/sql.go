package query

import (
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier"
)

// statement collects the parameters of one SQL statement while its text is put together.
type statement struct{ args []string }

func (s *statement) value(text, sqlType string) string {
	s.args = append(s.args, text)
	return fmt.Sprintf("$%d::%s", len(s.args), sqlType)
}

// adopt takes a condition that was numbered to follow the statement's parameters.
func (s *statement) adopt(c model.Condition) string {
	s.args = c.Args
	return c.SQL
}

// wanted is the rows that the filters ask for and the rules allow.
func (s *statement) wanted(q Query) string {
	filters := s.allOf(q.filters)
	return filters + " AND " + s.adopt(q.Rules.Visible(q.Table.Shape, s.args))
}

func (s *statement) alerting(q Query) string {
	return s.adopt(q.Rules.Alerting(q.Table.Shape, s.args))
}

// relations lists the FROM items in PostgreSQL that a query reads. All have the same columns.
func (q Query) relations() []string {
	cold := "(SELECT * FROM " + q.Table.Cold() + " WHERE NOT _stow_hidden) t"
	if !q.readsLive() {
		return []string{cold}
	}
	return []string{cold, q.live()}
}

func (q Query) readsLive() bool { return q.withLive || q.filtersOn(tier.State) }

// live numbers its rows after every cold row, so one that leaves the source between two pages is not shown twice.
func (q Query) live() string {
	id := "1::bigint << 62"
	if q.Table.Shape.Keyless() {
		id = "(" + id + ") + (ctid::text::point)[0]::bigint * 65536 + (ctid::text::point)[1]::bigint"
	}
	return "(SELECT 'live'::text AS _stow_state, NULL::timestamptz AS _stow_archived_at, 1::bigint << 62 AS _stow_lsn, " +
		id + " AS _stow_id, * FROM " + q.Table.Live() + ") t"
}

// fetched lists the columns that are needed to show a row, and then those that only the order needs.
func (q Query) fetched() []model.Column { return including(q.needed, q.orderColumns()...) }

// judged lists the columns that decide whether a row is wanted, and where it sorts.
func (q Query) judged() []model.Column {
	columns, all := q.orderColumns(), Columns(q.Table.Shape)
	for _, f := range leaves(q.filters) {
		if f.keys != nil {
			columns = including(columns, f.keys.judged(all)...)
		} else {
			columns = including(columns, f.column)
		}
	}
	for _, rule := range slices.Concat(slices.Concat(q.Rules.Allow...), q.Rules.Block, q.Rules.Alert) {
		if at := placeOf(all, model.Column{Name: rule.Field}); at >= 0 {
			columns = including(columns, all[at])
			columns = including(columns, replaced(all, all[at])...)
		}
	}
	return columns
}

// replaced lists the retired columns that have a column's older values.
func replaced(all []model.Column, c model.Column) []model.Column {
	at := slices.IndexFunc(all, func(old model.Column) bool { return old.ID == c.Replaces })
	if c.Replaces == 0 || at < 0 {
		return nil
	}
	return append(replaced(all, all[at]), all[at])
}
