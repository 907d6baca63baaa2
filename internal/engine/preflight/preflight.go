// Package preflight checks two databases and a source's policies before anything is changed.
// Each finding names its fix.
package preflight

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/catalog"
	"github.com/pgstow/pgstow/replication"
)

type check struct {
	spec     model.Spec
	findings model.Findings
	// table is the policy being checked, if any.
	table string

	source *replication.Source
	// archive is nil if it cannot be used; tables and checkpoint are then empty, as for a new one.
	archive    *pgxpool.Pool
	tables     []archive.Table
	checkpoint archive.Checkpoint
}

// Run checks everything that it can reach. It only reads, and needs no superuser.
func Run(ctx context.Context, spec model.Spec) model.Findings {
	// A worker may make its slot or a view after the archive's records were read, and those then look like a stranger's.
	foreign := func(f model.Finding) bool { return f.Code == "other_archive" || f.Code == "view_name" }
	findings := runOnce(ctx, spec)
	for again := 0; again < 2 && slices.ContainsFunc(findings, foreign); again++ {
		findings = runOnce(ctx, spec)
	}
	return findings
}

func runOnce(ctx context.Context, spec model.Spec) model.Findings {
	c := &check{spec: spec}
	if c.archive = c.open(ctx, "archive", spec.Source.Archive); c.archive != nil {
		defer c.archive.Close()
		c.failed("archive", c.checkArchive(ctx))
	}
	pool := c.open(ctx, "source", spec.Source.URL)
	if pool == nil {
		return c.findings
	}
	pool.Close()
	var err error
	if c.source, err = replication.Open(ctx, spec.Source); c.failed("source", err) {
		return c.findings
	}
	defer c.source.Close()
	if !c.failed("source", c.checkSource(ctx)) {
		c.failed("source", c.checkPolicies(ctx))
	}
	return c.findings
}

func (c *check) add(severity model.Severity, code, fix, format string, args ...any) {
	finding := model.Finding{Severity: severity, Code: code, Source: c.spec.Source.Name, Table: c.table, Message: fmt.Sprintf(format, args...), Fix: fix}
	if !slices.Contains(c.findings, finding) {
		c.findings = append(c.findings, finding)
	}
}

func (c *check) refuse(p *catalog.Problem) { c.add(model.Error, p.Code, p.Fix, "%s", p.Message) }

// failed turns an error into a finding, and reports whether there was one.
func (c *check) failed(database string, err error) bool {
	switch code := pg.Code(err); {
	case err == nil:
		return false
	case errors.Is(err, pg.ErrBadURL):
		c.add(model.Error, "url", "correct the "+database+"'s URL", "the %s: %v", database, err)
	case code == pg.TooManyConnections:
		c.add(model.Error, model.CodeUnreachable, "raise the CONNECTION LIMIT of the role or the database, or max_connections",
			"the %s's connection limit is reached: %v", database, err)
	case pg.BadSetting(err):
		c.add(model.Error, "url", "correct or remove that parameter in the "+database+"'s URL", "the %s refuses a parameter: %v", database, err)
	case strings.HasPrefix(code, "28") || code == "3D000" || code == "42501":
		c.add(model.Error, "connection", "check the user, password and database in the "+database+"'s URL, that role's grants, and pg_hba.conf",
			"the %s refuses pgstow: %v", database, err)
	default:
		c.add(model.Error, model.CodeUnreachable, "check that the "+database+" is up, and the host and port in its URL",
			"cannot reach the %s: %v", database, err)
	}
	return true
}

// open connects to a primary of a supported version, with no pooler between. It is nil otherwise.
func (c *check) open(ctx context.Context, database, url string) *pgxpool.Pool {
	config, err := pg.Plain(url)
	if c.failed(database, err) {
		return nil
	}
	conn, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if c.failed(database, err) {
		return nil
	}
	defer pg.Close(conn)
	var (
		version int
		standby bool
		pid     uint32
	)
	err = conn.QueryRow(ctx, `SELECT current_setting('server_version_num')::int, pg_is_in_recovery(), pg_backend_pid()`,
		pgx.QueryExecModeExec).Scan(&version, &standby, &pid)
	switch {
	case c.failed(database, err):
	case version < 140000:
		c.add(model.Error, "version", "upgrade it to PostgreSQL 14 or later", "the %s runs PostgreSQL %d", database, version/10000)
	case standby:
		c.add(model.Error, "standby", "point the URL at the primary, or list every host in it", "the %s's URL leads to a standby", database)
	default:
		c.checkTLS(database, &config.ConnConfig.Config)
		if ignored := pg.IgnoredParameters(url); len(ignored) > 0 {
			c.add(model.Warning, "ignored_parameter", "remove what pgstow does not use from the "+database+"'s URL",
				"these parameters of the %s's URL are ignored: %s", database, strings.Join(ignored, ", "))
		}
		return c.openPinned(ctx, database, url, pid != conn.PgConn().PID())
	}
	return nil
}

// openPinned finds out whether a proxy passes our settings on. A pooler refuses or drops them.
func (c *check) openPinned(ctx context.Context, database, url string, proxied bool) *pgxpool.Pool {
	pool, err := pg.Pool(url, 2, pg.Settings{"default_transaction_read_only": "on"})
	if c.failed(database, err) {
		return nil
	}
	var pinned bool
	err = pool.QueryRow(ctx, `SELECT current_setting('row_security') = 'off'`, pgx.QueryExecModeExec).Scan(&pinned)
	if proxied && !pinned {
		c.add(model.Error, "pooler", "connect straight to PostgreSQL, usually on port 5432",
			"the %s's URL leads to a connection pooler, and pgstow needs sessions of its own", database)
	} else if !c.failed(database, err) {
		return pool
	}
	pool.Close()
	return nil
}
