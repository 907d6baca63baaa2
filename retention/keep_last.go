package retention

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// keepLast is a policy's keep_last in SQL.
//
// The table is ranked once, when its due rows are listed. The deleting transaction ranks only its own rows and the
// kept rows of their groups: a row with enough newer ones among those has enough in the whole table.
type keepLast struct {
	rows int
	// rank numbers the rows of each group from the newest, and group numbers the groups.
	rank, group string
}

func (p Plan) newKeepLast(c Cutoff) (*keepLast, *catalog.Problem) {
	root, wanted := p.Family.Root(), p.Family.Policy.KeepLast
	if wanted == nil {
		return nil, nil
	}
	per, problem := catalog.FindColumns("keep_last", root.Name, p.Root().Shape, wanted.Per)
	if problem != nil {
		return nil, problem
	}
	if !c.dated() && root.Shape.Keyless() {
		return nil, catalog.Refuse("keep_last", "name an age_column", "keep_last cannot tell which rows of %s are newest: it has neither an age nor a key", root.Name)
	}
	newestFirst := pg.Each(handle(root), func(key model.Column) string { return self(root) + pg.Ident(key.Name) + " DESC" })
	if c.dated() {
		// A row without an age never leaves, and does not take the place of one that has an age.
		newestFirst = slices.Insert(newestFirst, 0, c.Age(self(root))+" DESC NULLS LAST")
	}
	k, partition := &keepLast{rows: wanted.Rows, group: "0::bigint"}, ""
	if len(per) > 0 {
		partition, k.group = "PARTITION BY "+pg.Names(self(root), per), "dense_rank() OVER (ORDER BY "+pg.Names(self(root), per)+")"
	}
	k.rank = fmt.Sprintf("row_number() OVER (%s ORDER BY %s)", partition, strings.Join(newestFirst, ", "))
	return k, nil
}

// rankedSQL selects every row of the table with its place in its group. _stow_leaves marks the due rows that are not kept.
func (r *Removal) rankedSQL() string {
	root, k := r.Family.Root(), r.Cutoff.keepLast
	return fmt.Sprintf(`
		SELECT *, _stow_due AND _stow_rank > %d AS _stow_leaves FROM (
			SELECT %s, %s AS _stow_rank, %s AS _stow_group, (%s) IS TRUE AS _stow_due FROM %s
		) AS ranked`, k.rows, r.candidateColumns(), k.rank, k.group, r.Cutoff.Due(r.Family), root.From())
}

// rankedCandidatesSQL lists each group that has rows to remove: first its kept rows, then those rows, oldest first.
func (r *Removal) rankedCandidatesSQL() string {
	return fmt.Sprintf(`
		SELECT %s, _stow_group, _stow_leaves
		FROM (SELECT *, bool_or(_stow_leaves) OVER (PARTITION BY _stow_group) AS _stow_wanted FROM (%s) AS r) AS g
		WHERE _stow_wanted AND (_stow_leaves OR _stow_rank <= %d)
		ORDER BY _stow_group, _stow_leaves, _stow_rank DESC`, r.candidateValues(), r.rankedSQL(), r.Cutoff.keepLast.rows)
}

// surplus tells which of a batch's rows, which it has locked, still have enough newer rows in their groups.
func (b *batch) surplus(ctx context.Context) (map[rowset.ID]bool, error) {
	root, ids := b.Family.Root(), handlesIn(b.candidates)
	seen := map[*group]bool{}
	for _, c := range b.candidates {
		if !seen[c.group] {
			seen[c.group], ids = true, append(ids, c.group.kept...)
		}
	}
	sql := fmt.Sprintf("SELECT * FROM (SELECT %s AS _stow_rank, %s FROM %s WHERE %s) AS ranked WHERE _stow_rank > %d",
		b.Cutoff.keepLast.rank, rowset.Texts(self(root), handle(root)), root.From(), rowset.Source.Match(self(root), handle(root)), b.Cutoff.keepLast.rows)
	surplus := map[rowset.ID]bool{}
	err := rowset.Scan(ctx, b.conn, sql, rowset.Arrays(ids, len(handle(root))), func(values [][]byte) { surplus[rowset.NewID(values[1:])] = true })
	return surplus, err
}
