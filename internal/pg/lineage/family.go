package lineage

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgstow/pgstow/internal/core/model"
)

// owns is the condition that the child c belongs to the parent p. Keys are reused, so a child belongs to the first
// version of its parent that left with it or after it. Only the versions e that meet counts are such.
// Along an ended link, only the children that had left by its end belong.
func (j *join) owns(counts string) string {
	owns := fmt.Sprintf(`c._stow_lsn <= p._stow_lsn AND NOT EXISTS (
		SELECT FROM %s AS e WHERE %s AND %s AND e._stow_lsn < p._stow_lsn AND e._stow_lsn >= c._stow_lsn)`, j.parent.rows(History), j.on("e"), counts)
	if j.Ended != "" {
		owns += fmt.Sprintf(" AND (c._stow_lsn = p._stow_lsn OR c._stow_lsn <= %d)", j.EndedAt)
	}
	return owns
}

// addRestored adds the children that a restore brings back with the set's rows: not those that the application
// deleted before their parent left.
func (s *Set) addRestored(ctx context.Context, links []model.Link) error {
	return s.walk(ctx, links, route{versions: true, when: func(j *join) string {
		// A child that stayed behind when its parent was restored belongs to the next version. Along an ended
		// link its table may not be mirrored, and it would seem to have stayed though it went back too.
		versions := "NOT e._stow_hidden"
		if j.Ended != "" {
			versions = "true"
		}
		return j.owns(versions) + " AND NOT c._stow_hidden AND (c._stow_lsn = p._stow_lsn OR c._stow_state = 'archived')"
	}})
}

// AddPurged adds the children that a purge takes with the set's rows. A row of the policy's own table
// that was archived before its parent left has a time of its own.
func (s *Set) AddPurged(ctx context.Context, root int32, links []model.Link) error {
	return s.walk(ctx, links, route{versions: true, when: func(j *join) string {
		if j.Child == root {
			return j.owns("true") + " AND (c._stow_lsn = p._stow_lsn OR c._stow_state = 'deleted')"
		}
		return j.owns("true")
	}})
}

// AddErased adds every row, live ones too, that belongs to the set's rows. Where no foreign key prevents it, a child
// may outlast its parent; it then belongs to the last version.
func (s *Set) AddErased(ctx context.Context, links []model.Link) error {
	return s.walk(ctx, links, route{scope: Everywhere, versions: true, when: func(j *join) string {
		if !j.Declared || j.Ended != "" {
			return j.owns("true")
		}
		return fmt.Sprintf(`NOT EXISTS (SELECT FROM %s AS e WHERE %s AND CASE WHEN c._stow_lsn <= p._stow_lsn
			THEN e._stow_lsn < p._stow_lsn AND e._stow_lsn >= c._stow_lsn ELSE e._stow_lsn > p._stow_lsn END)`, j.parent.rows(Everywhere), j.on("e"))
	}})
}

// AddHeld adds every row, live ones too, that points at the key of one of the set's rows. It does not ask which
// version of a parent a child belongs to, so that a mistake there cannot cost a held row.
func (s *Set) AddHeld(ctx context.Context, links []model.Link) error {
	return s.walk(ctx, links, route{scope: Everywhere, when: func(*join) string { return "true" }})
}

func leftNoLater(*join) string { return "c._stow_lsn <= p._stow_lsn" }

// AddAncestors adds those rows of another set through which the set's rows are reached.
func (s *Set) AddAncestors(ctx context.Context, links []model.Link, within *Set) error {
	return s.walk(ctx, links, route{up: true, within: within, when: leftNoLater})
}

// AddDescendants adds those rows of another set that belong to the set's rows.
func (s *Set) AddDescendants(ctx context.Context, links []model.Link, within *Set) error {
	return s.walk(ctx, links, route{within: within, when: func(j *join) string { return j.owns("true") }})
}

// AddShared adds the children in chosen that belong, along one link, to a parent that is not in it.
func (s *Set) AddShared(ctx context.Context, link model.Link, scope Scope, chosen *Set) error {
	j := s.join(link)
	if chosen.sizes[j.Child] == 0 {
		return nil
	}
	for _, id := range []int32{j.Child, j.Parent} {
		if err := chosen.Analyze(ctx, id); err != nil {
			return err
		}
	}
	children := chosen.names[j.Child] + " WHERE _stow_round > 0"
	if err := s.fetchAmong(ctx, j.parent, j.child, children); err != nil {
		return err
	}
	err := s.insert(ctx, j.child.table, fmt.Sprintf(`
		SELECT DISTINCT ON (c._stow_id) %s, c._stow_batch, 0 FROM %s AS p JOIN %s AS c ON %s
		WHERE NOT p._stow_hidden AND %s AND NOT EXISTS (SELECT FROM %s AS gone WHERE gone._stow_id = p._stow_id)`,
		j.child.list("c."), j.parent.rows(scope), j.pointing("(SELECT * FROM "+children+")"), j.on("p"), j.owns("true"), chosen.names[j.Parent]))
	return j.child.failed("find the other parents of rows of", err)
}

// addParents adds the archived rows that the set's rows reference, and that neither the source nor the set has:
// of each key the latest version.
func (s *Set) addParents(ctx context.Context, links []model.Link) error {
	return s.walk(ctx, links, route{up: true, versions: true, probesLive: true, when: func(j *join) string {
		same := equal(j.parent.keys("e."), j.parent.keys("p."))
		return fmt.Sprintf(`p._stow_state = 'archived' AND NOT p._stow_hidden
			AND NOT EXISTS (SELECT FROM %s AS e WHERE %s AND e._stow_id > p._stow_id AND NOT e._stow_hidden)
			AND NOT EXISTS (SELECT FROM %s AS e WHERE %[2]s) AND (%[4]s) NOT IN (SELECT %[5]s FROM %[6]s AS e WHERE num_nulls(%[5]s) = 0)`,
			j.parent.rows(History), same, j.parent.Live, commas(j.parent.keys("p.")), commas(j.parent.keys("e.")), s.names[j.Parent])
	}})
}

// Reach lists a table and those that links lead down to from it, parents first, and the links among them.
func Reach(root int32, all []model.Link) (tables []int32, links []model.Link) {
	tables = []int32{root}
	for i := 0; i < len(tables); i++ {
		for _, link := range all {
			if link.Parent != tables[i] {
				continue
			}
			if links = append(links, link); !slices.Contains(tables, link.Child) {
				tables = append(tables, link.Child)
			}
		}
	}
	return tables, links
}
