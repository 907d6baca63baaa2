package query

import (
	"cmp"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier"
)

// ErrHidden is what Options.Open gives for a table that the caller may not know of.
var ErrHidden = errors.New("the table is hidden")

// relation is a link of a family, seen from one of its ends.
type relation struct {
	link model.Link
	// toParent is set if the near table is the child, so that each of its rows has one far row at most.
	toParent bool
	far      archive.Table
	rules    access.Rows
	// nearKey and farKey are the columns that match.
	nearKey, farKey []model.Column
}

// embed is a table whose rows are shown within those of another.
type embed struct {
	relation
	query Query
	// inner leaves out the near rows that have no far one.
	inner bool
}

// parseEmbed reads what follows a table's name in select: [!hint][!inner](columns).
func (p *parser) parseEmbed(q *Query, alias, name, text string, params url.Values, depth int) error {
	if p.Open == nil {
		return refuse("select", "%.100q: tables can be embedded only in GET /archives/{table} and /rest/v1", name)
	}
	if p.embeds++; depth == maxEmbedDepth || p.embeds > maxEmbeds {
		return refuse("select", "embeds up to %d tables, up to %d deep", maxEmbeds, maxEmbedDepth)
	}
	e, hint := &embed{}, ""
	for strings.HasPrefix(text, "!") {
		var word string
		if word, text = cutName(text[1:], "!("); word == "inner" || word == "left" {
			e.inner = word == "inner"
		} else {
			hint = word
		}
	}
	columns, ok := inParentheses(text)
	if !ok {
		return refuse("select", "write an embedded table as %.100s(*) or %[1].100s(id,total)", name)
	}
	var err error
	if e.relation, err = p.findRelation(q.Table, name, hint); err != nil {
		return err
	}
	shownAs := cmp.Or(alias, name)
	own := takeParameters(params, Columns(q.Table.Shape), shownAs, name)
	if own.Has("select") || own.Has("cursor") {
		return refuse(shownAs, "an embedded table takes filters, order, limit and offset")
	}
	if e.query, err = p.parse(e.far, e.rules, columns, own, depth+1); err != nil {
		return err
	}
	e.query.needed = including(e.query.needed, append(slices.Clip(e.farKey), tier.CommitLSN)...)
	q.embeds = append(q.embeds, e)
	if columns == "" { // It only filters.
		return nil
	}
	q.needed = including(q.needed, append(slices.Clip(e.nearKey), tier.CommitLSN)...)
	return q.show(model.Column{Name: shownAs, OID: pgtype.JSONOID, Type: "json"}, output{embed: e})
}

// takeParameters moves out the parameters that begin with one of an embedded table's names and a dot.
func takeParameters(params url.Values, columns []model.Column, names ...string) url.Values {
	taken := url.Values{}
	for key, values := range params {
		name, rest := cutName(key, ".")
		if own, dotted := strings.CutPrefix(rest, "."); dotted && slices.Contains(names, name) && placeOf(columns, model.Column{Name: key}) < 0 {
			taken[own] = append(taken[own], values...)
			delete(params, key)
		}
	}
	return taken
}

// findRelation finds the one link that leads to a table of that name, or from a column of that name.
func (p *parser) findRelation(near archive.Table, name, hint string) (relation, error) {
	var found []relation
	for _, r := range relationsOf(near, p.Tables) {
		if !r.answersTo(near, name, hint) {
			continue
		}
		var err error
		if r.rules, err = p.Open(r.far); errors.Is(err, ErrHidden) {
			continue
		} else if err != nil {
			return relation{}, err
		}
		found = append(found, r)
	}
	switch len(found) {
	case 0:
		return relation{}, refuseAs(codeNoRelation, "select", "no policy's children link %s to %.100q; aggregates and spreads are not supported", near.Name, name)
	case 1:
		return found[0], nil
	}
	return relation{}, refuseAs(codeAmbiguous, "select", "%s has several links to %.100q: name one, as in %s", near.Name, name,
		pg.Join(found, func(r relation) string { return name + "!" + r.pointer() }))
}

// relationsOf lists the links of a table, from all the families that it is in.
func relationsOf(near archive.Table, tables []archive.Table) []relation {
	var relations []relation
	add := func(link model.Link, toParent bool, farID int32, nearIDs, farIDs []int) {
		at := slices.IndexFunc(tables, func(t archive.Table) bool { return t.ID == farID })
		known := slices.ContainsFunc(relations, func(r relation) bool {
			return r.toParent == toParent && r.far.ID == farID && r.link.Where == link.Where &&
				slices.Equal(r.link.ChildColumns, link.ChildColumns) && slices.Equal(r.link.ParentColumns, link.ParentColumns)
		})
		if at >= 0 && !known {
			relations = append(relations, relation{link: link, toParent: toParent, far: tables[at], nearKey: byID(near, nearIDs), farKey: byID(tables[at], farIDs)})
		}
	}
	for _, root := range tables {
		for _, link := range root.Links {
			if link.Parent == near.ID {
				add(link, false, link.Child, link.ParentColumns, link.ChildColumns)
			}
			if link.Child == near.ID && link.Where == "" { // With a condition, only some of its rows point there.
				add(link, true, link.Parent, link.ChildColumns, link.ParentColumns)
			}
		}
	}
	return relations
}

func byID(t archive.Table, ids []int) []model.Column {
	columns := make([]model.Column, len(ids))
	for i, id := range ids {
		columns[i] = t.Shape.Columns[id-1]
	}
	return columns
}

// pointer names the child's columns.
func (r relation) pointer() string {
	key := r.farKey
	if r.toParent {
		key = r.nearKey
	}
	return strings.Join(pg.Each(key, func(c model.Column) string { return c.Name }), "_")
}

// answersTo follows PostgREST: a table that points at itself gives its children by its name, and its parent by the column's.
// The archive has no constraint names, so a hint is the pointing column, or the name that PostgreSQL gives a key by default.
func (r relation) answersTo(near archive.Table, name, hint string) bool {
	child := r.far
	if r.toParent {
		child = near
	}
	if hint != "" && hint != r.pointer() && hint != child.Name.Name+"_"+r.pointer()+"_fkey" {
		return false
	}
	return r.toParent && name == r.pointer() || name == r.far.Name.Name && (!r.toParent || r.far.ID != near.ID)
}
