package preflight

import (
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// leastArchiveConnections covers four tables being compared, the stream that they wait for, one more, and two beside the pool.
const leastArchiveConnections = 8

func (c *check) checkArchive(ctx context.Context) error {
	var (
		role, database                    string
		granted, fsync, backed, checksums bool
	)
	err := c.archive.QueryRow(ctx, `
		SELECT current_user, current_database(),
		       has_database_privilege(current_database(), 'CREATE') AND has_database_privilege(current_database(), 'TEMP'),
		       current_setting('fsync')::bool,
		       current_setting('archive_mode') <> 'off' OR EXISTS (SELECT FROM pg_stat_replication WHERE application_name <> $1),
		       current_setting('data_checksums')::bool`, pg.ApplicationName).Scan(&role, &database, &granted, &fsync, &backed, &checksums)
	if err != nil {
		return err
	}
	if !granted {
		c.add(model.Error, "privileges", "GRANT CREATE, TEMPORARY ON DATABASE "+pg.Ident(database)+" TO "+pg.Ident(role)+";",
			"role %s cannot create schemas and temporary tables in the archive", role)
	}
	connections, err := pg.ConnectionLimit(ctx, c.archive)
	if err != nil {
		return err
	}
	if connections < leastArchiveConnections {
		c.add(model.Error, "connection_limit", "ALTER ROLE "+pg.Ident(role)+" CONNECTION LIMIT 40; in the archive, and raise the database's limit if it has one",
			"the connection limit of role %s on the archive is %d, and pgstow needs %d", role, connections, leastArchiveConnections)
	}
	if !fsync {
		c.add(model.Warning, "fsync", "ALTER SYSTEM SET fsync = on; SELECT pg_reload_conf();",
			"fsync is off on the archive, so a power cut there can lose rows that have left the source")
	}
	if !backed {
		c.add(model.Warning, "archive_backup", "set archive_mode and archive_command on the archive, or give it a standby",
			"the archive has neither WAL archiving nor a standby, and it will hold the only copy of removed rows")
	}
	if !checksums {
		c.add(model.Warning, "checksums", "stop the archive and run pg_checksums --enable", "the archive has no data checksums, so damage on its disk would go unseen")
	}
	if used, err := archive.Exists(ctx, c.archive); err != nil || !used {
		return err
	}
	if c.tables, err = archive.Tables(ctx, c.archive, c.spec.Source.Name); err != nil {
		return err
	}
	if c.checkpoint, err = archive.ReadCheckpoint(ctx, c.archive, c.spec.Source.Name); c.checkpoint.RemovalHeld != "" {
		c.add(model.Warning, "removal_held", "pgstow accept --source "+c.spec.Source.Name+" --yes", "%s", c.checkpoint.RemovalHeld)
	}
	return err
}

func (c *check) checkTLS(database string, config *pgconn.Config) {
	attempts := append([]*pgconn.FallbackConfig{{Host: config.Host, TLSConfig: config.TLSConfig}}, config.Fallbacks...)
	if slices.ContainsFunc(attempts, unverifiedRemote) {
		c.add(model.Warning, "tls", "add sslmode=verify-full, and sslrootcert if need be, to the "+database+"'s URL",
			"the %s is reached over the network without verified TLS", database)
	}
}

func unverifiedRemote(attempt *pgconn.FallbackConfig) bool {
	address, err := netip.ParseAddr(attempt.Host)
	if strings.HasPrefix(attempt.Host, "/") || attempt.Host == "localhost" || err == nil && address.IsLoopback() {
		return false
	}
	return attempt.TLSConfig == nil || attempt.TLSConfig.InsecureSkipVerify && attempt.TLSConfig.VerifyPeerCertificate == nil
}
