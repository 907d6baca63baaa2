package api

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/registry"
)

// tablePath is the input of a route about one table.
type tablePath struct {
	Table string `path:"table" maxLength:"800" doc:"source.schema.table, source.table, or a plain name that only one of your tables has"`
}

// tablesOf lists the tables of some sources: those with a policy, and those that their archives
// hold. When an archive is down it lists the rest, and returns the error too.
func (s *Server) tablesOf(ctx context.Context, known *catalog, sources []string) ([]access.Table, error) {
	found, wanted, urls := map[access.Table]bool{}, map[string]bool{}, map[string]bool{}
	for _, name := range sources {
		wanted[name], urls[known.sources[name].Archive] = true, true
	}
	for _, p := range known.policies {
		if wanted[p.Source] {
			found[access.Table{Source: p.Source, Name: p.Name()}] = true
		}
	}
	var failures error
	for url := range urls {
		names, err := s.caches.names.Get(ctx, url, func(ctx context.Context) ([]access.Table, error) { return s.mirrored(ctx, url) })
		failures = errors.Join(failures, err)
		for _, t := range names {
			if wanted[t.Source] && known.sources[t.Source].Archive == url {
				found[t] = true
			}
		}
	}
	return slices.SortedFunc(maps.Keys(found), func(a, b access.Table) int { return strings.Compare(a.String(), b.String()) }), failures
}

func (s *Server) mirrored(ctx context.Context, url string) ([]access.Table, error) {
	db, err := s.archives.At(ctx, url)
	if err != nil {
		return nil, err
	}
	rows, _ := db.Write.Query(ctx, `SELECT source, schema_name, table_name FROM pgstow.tables`)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (t access.Table, err error) {
		err = row.Scan(&t.Source, &t.Name.Schema, &t.Name.Name)
		return t, err
	})
}

// readable lists the tables that the caller may read, in the manner of tablesOf.
func (s *Server) readable(ctx context.Context, c *call) ([]access.Table, error) {
	tables, err := s.tablesOf(ctx, c.catalog, c.catalog.sourcesFor(c.Rights))
	return slices.DeleteFunc(tables, func(t access.Table) bool { return !c.Rights.Can(access.Read, t) }), err
}

// table resolves a name among the tables that the caller may know of, and checks their right to it.
func (s *Server) table(ctx context.Context, c *call, name string, action access.Action) (access.Table, error) {
	sources := c.catalog.sourcesFor(c.Rights)
	if full, ok := access.ParseFull(name); ok && slices.Contains(sources, full.Source) {
		sources = []string{full.Source}
	}
	tables, down := s.tablesOf(ctx, c.catalog, sources)
	if _, err := access.Find(name, visible(c, tables)); down != nil && errors.Is(err, access.ErrUnknownTable) {
		return access.Table{}, down
	}
	table, err := choose(c, name, tables, action)
	if err != nil || len(c.Rights.Rules()) == 0 {
		return table, err
	}
	if mirror, err := s.mirror(ctx, table); err == nil && c.rulesLeftBehind(mirror) {
		return table, denied("this table was renamed, and your row rules still have its old name: ask an admin to update them")
	}
	return table, nil
}

// rulesLeftBehind keeps a rename from freeing the caller of the rules on a table.
func (c *call) rulesLeftBehind(mirror archive.Table) bool {
	return slices.ContainsFunc(mirror.RenamedFrom, func(old string) bool {
		return c.Rights.Stranded(access.TableOf(mirror.Source, old), access.Table{Source: mirror.Source, Name: mirror.Name})
	})
}

func visible(c *call, tables []access.Table) []access.Table {
	return slices.DeleteFunc(slices.Clone(tables), func(t access.Table) bool { return !c.Rights.Can(access.See, t) })
}

// choose answers alike for a table that is absent and one that the caller may not know of.
func choose(c *call, name string, among []access.Table, action access.Action) (access.Table, error) {
	table, err := findAmong(c, name, visible(c, among), action)
	if err != nil {
		return table, err
	}
	c.target = table.String()
	return table, c.may(action, table)
}

// findAmong resolves a name among tables that the caller may know of.
func findAmong(c *call, name string, among []access.Table, action access.Action) (access.Table, error) {
	table, err := access.Find(name, among)
	full, isFull := access.ParseFull(name)
	switch {
	case errors.Is(err, access.ErrAmbiguousTable):
		return table, conflict("table: " + err.Error())
	case errors.Is(err, access.ErrUnknownTable) && (c.Rights.Admin() || isFull && c.Rights.Can(action, full)):
		return table, notFound(err.Error())
	case errors.Is(err, access.ErrUnknownTable):
		return table, denied("none of your roles gives you a table of that name")
	case err != nil:
		return table, invalid("table", err.Error())
	}
	return table, nil
}

// may turns the answer of Rights.Can into a denial.
func (c *call) may(action access.Action, table access.Table) error {
	switch {
	case c.Rights.Can(action, table):
		return nil
	case action == access.Manage && table.Name.Name != "":
		return denied("this needs the role " + table.String() + access.ManageSuffix)
	}
	return denied("your roles do not allow this")
}

// policy finds the policy of a table that the caller manages. It needs no archive.
func (c *call) policy(name string) (registry.Policy, error) {
	tables := make([]access.Table, len(c.catalog.policies))
	for i, p := range c.catalog.policies {
		tables[i] = access.Table{Source: p.Source, Name: p.Name()}
	}
	table, err := choose(c, name, tables, access.Manage)
	if err != nil {
		return registry.Policy{}, err
	}
	return c.catalog.policies[slices.Index(tables, table)], nil
}

// mirrors reads the archive's records of a source's tables.
func (s *Server) mirrors(ctx context.Context, source string) ([]archive.Table, error) {
	return s.caches.mirrors.Get(ctx, source, func(ctx context.Context) ([]archive.Table, error) {
		db, err := s.archives.Of(ctx, source)
		if err != nil {
			return nil, err
		}
		return archive.Tables(ctx, db.Write, source)
	})
}

// mirror reads the archive's record of a table.
func (s *Server) mirror(ctx context.Context, table access.Table) (archive.Table, error) {
	mirrors, err := s.mirrors(ctx, table.Source)
	if err != nil {
		return archive.Table{}, err
	}
	for _, mirror := range mirrors {
		if mirror.Name == table.Name {
			return mirror, nil
		}
	}
	return archive.Table{}, notFound(table.String() + " is not in the archive yet: GET /api/v1/status tells how far its mirror has come")
}

// known gathers what a grant may name. With an archive down, that archive's tables need their full names.
func (s *Server) known(ctx context.Context, c *catalog) (access.Known, error) {
	services, err := registry.Services.List(c.state, "")
	known := access.Known{Roles: slices.Collect(maps.Keys(c.roles)), Sources: slices.Collect(maps.Keys(c.sources))}
	for _, service := range services {
		known.Services = append(known.Services, service.Key)
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second) // Revoking a role must not wait long for an archive.
	defer cancel()
	known.Tables, _ = s.tablesOf(ctx, c, known.Sources)
	return known, err
}

// normalize spells the roles in a field of a request as they are stored.
func normalize(known access.Known, field string, roles []string) ([]string, error) {
	stored := make([]string, len(roles))
	for i, role := range roles {
		var err error
		if stored[i], err = known.Normalize(role); err != nil {
			return nil, badName(field, err)
		}
	}
	slices.Sort(stored)
	return slices.Compact(stored), nil
}

func badName(field string, err error) error {
	if errors.Is(err, access.ErrAmbiguousTable) {
		return conflict(field + ": " + err.Error())
	}
	return invalid(field, err.Error())
}
