package query

import (
	"context"
	"slices"
	"strconv"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// shown is a row as the caller gets it.
type shown struct {
	values parquetfile.Row
	// alerts lists the tables of which it shows a row that is under an alert rule.
	alerts []model.TableName
}

// present gives the shown values of rows, for which it reads each embedded table once.
func (q Query) present(ctx context.Context, from origin, rows []found) ([]shown, error) {
	project, out := q.projector(), make([]shown, len(rows))
	for i, row := range rows {
		if out[i].values = project(row.values); row.alerting {
			out[i].alerts = []model.TableName{q.Table.Name}
		}
	}
	for column, o := range q.outputs {
		if o.embed == nil || len(rows) == 0 {
			continue
		}
		related, err := o.embed.related(ctx, from, q, rows)
		if err != nil {
			return nil, err
		}
		if err := o.embed.fill(out, column, related); err != nil {
			return nil, err
		}
	}
	return out, nil
}

// fill writes each row's related ones as JSON into one of its columns.
func (e *embed) fill(rows []shown, column int, related [][]shown) error {
	object, bytes := e.query.JSON(), 0
	for i, all := range related {
		all = all[min(e.query.Offset, len(all)):]
		if limit, limited := e.query.limit(); limited {
			all = all[:min(limit, len(all))]
		}
		if e.toParent {
			all = all[:min(1, len(all))]
		}
		var text []byte
		for n, far := range all {
			if n > 0 {
				text = append(text, ',')
			}
			text, rows[i].alerts = object(text, far.values), union(rows[i].alerts, far.alerts)
		}
		if !e.toParent {
			text = slices.Concat([]byte("["), text, []byte("]"))
		}
		if rows[i].values[column], bytes = text, bytes+len(text); bytes > maxPageBytes {
			return e.tooMany()
		}
	}
	return nil
}

func union(list, more []model.TableName) []model.TableName {
	for _, name := range more {
		if !slices.Contains(list, name) {
			list = append(slices.Clip(list), name)
		}
	}
	return list
}

func (e *embed) tooMany() error {
	return refuse("select", "more than %d rows, or %d MiB, of %s would be read: lower the limit, or filter them",
		MaxLimit, maxPageBytes>>20, e.far.Name)
}

// farQuery reads the embedded table. A parent is found even while it is live; children are if the near rows may be.
func (e *embed) farQuery(ctx context.Context, from origin, near Query) (Query, error) {
	far := e.query
	far.withLive = e.toParent || near.readsLive()
	return far.narrowed(ctx, from)
}

// readAll reads every wanted row of a query that serves the embedded table, up to the limit on those.
func (e *embed) readAll(ctx context.Context, from origin, q Query) ([]found, error) {
	rows, more, err := q.read(ctx, from, MaxLimit)
	if more {
		return nil, e.tooMany()
	}
	return rows, err
}

// related gives, for each near row, the far rows that belong with it.
func (e *embed) related(ctx context.Context, from origin, near Query, rows []found) ([][]shown, error) {
	far, err := e.farQuery(ctx, from, near)
	if err != nil {
		return nil, err
	}
	nearKey, farKey := newKeyReader(e.link, e.nearKey, near.fetched()), newKeyReader(e.link, e.farKey, far.fetched())
	far.filters = append(slices.Clip(far.filters), nearKey.filter(rows, e.farKey, e.link.Where))
	farRows, err := e.readAll(ctx, from, far)
	if err != nil {
		return nil, err
	}
	farShown, err := far.present(ctx, from, farRows)
	if err != nil {
		return nil, err
	}
	versions, err := e.parentVersions(ctx, from, near, nearKey, rows)
	if err != nil {
		return nil, err
	}
	byParent, farLSN := map[version][]shown{}, placeOf(far.fetched(), tier.CommitLSN)
	for i, row := range farRows {
		if key, ok := farKey.read(row.values); ok {
			parent := versions.owner(key, row.values[farLSN])
			byParent[parent] = append(byParent[parent], farShown[i])
		}
	}
	related, nearLSN := make([][]shown, len(rows)), placeOf(near.fetched(), tier.CommitLSN)
	for i, row := range rows {
		if key, ok := nearKey.read(row.values); ok {
			related[i] = byParent[versions.owner(key, row.values[nearLSN])]
		}
	}
	return related, nil
}

// version is one of the parent rows that have had a key, by the commit with which it left the source.
type version struct {
	key string
	lsn int64
}

// versions lists, in order, the commits of each key's parent rows. A live row comes last.
type versions map[string][]int64

// owner is the parent of a row that left with a commit. Keys are reused, so that is the first to leave with it or after it.
func (v versions) owner(key string, lsnText []byte) version {
	lsn, _ := strconv.ParseInt(string(lsnText), 10, 64) // It is a bigint.
	all := v[key]
	if len(all) == 0 {
		return version{key, lsn}
	}
	at, _ := slices.BinarySearch(all, lsn)
	return version{key, all[min(at, len(all)-1)]}
}

// parentVersions finds all parents with the rows' keys. Row rules do not bind it, or a hidden parent's children
// would be shown as another's; it reveals nothing of those rows.
func (e *embed) parentVersions(ctx context.Context, from origin, near Query, nearKey keyReader, rows []found) (versions, error) {
	parents, key := Query{Table: near.Table, withLive: true}, e.nearKey
	if e.toParent {
		parents.Table, key = e.far, e.farKey
	}
	parents.needed, parents.filters = including(key, tier.CommitLSN), []filter{nearKey.filter(rows, key, "")}
	parents.order = []tier.Order{{Column: tier.RowID}}
	all, err := e.readAll(ctx, from, parents)
	found, reader, at := versions{}, newKeyReader(e.link, key, parents.fetched()), placeOf(parents.fetched(), tier.CommitLSN)
	for _, row := range all {
		key, _ := reader.read(row.values)
		lsn, _ := strconv.ParseInt(string(row.values[at]), 10, 64) // It is a bigint.
		place, _ := slices.BinarySearch(found[key], lsn)
		found[key] = slices.Insert(found[key], place, lsn)
	}
	return found, err
}

// narrowed turns each !inner into a filter: the keys of the far rows that the caller may read and has asked for.
func (q Query) narrowed(ctx context.Context, from origin) (Query, error) {
	for _, e := range q.embeds {
		if !e.inner {
			continue
		}
		far, err := e.farQuery(ctx, from, q)
		if err != nil {
			return q, err
		}
		far.needed, far.order = e.farKey, []tier.Order{{Column: tier.RowID}}
		if e.link.Where != "" {
			far.filters = append(slices.Clip(far.filters), filter{keys: &keySet{where: e.link.Where}})
		}
		rows, err := e.readAll(ctx, from, far)
		if err != nil {
			return q, err
		}
		q.filters = append(slices.Clip(q.filters), newKeyReader(e.link, e.farKey, far.fetched()).filter(rows, e.nearKey, ""))
	}
	return q, nil
}
