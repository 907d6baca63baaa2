// Package exports makes files of a table's history in the background, and keeps them in an archive
// database, where every node can reach them.
package exports

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// The formats of an export.
const (
	CSV     = "csv"
	NDJSON  = "ndjson"
	Parquet = "parquet"
)

// MaxPerOwner keeps one user from filling the archive.
const MaxPerOwner = 100

// The refusals of this package.
var (
	ErrNotFound = errors.New("there is no such export")
	ErrTooMany  = fmt.Errorf("you have %d exports already: delete some, or let them expire", MaxPerOwner)
	ErrPrivate  = errors.New(`a private export cannot be shared: first PATCH it with {"private": false}`)
)

// Export is one file, made or yet to be made.
type Export struct {
	ID, OwnerID, Owner string
	Table              access.Table
	Format, Filter     string
	// Rules are the owner's when it was asked for.
	Rules   access.Rows
	Private bool
	Status  model.Status
	Error   string
	Rows    int64
	// Alerting tells whether a row is under one of those alert rules.
	Alerting             bool
	Length               int64
	SHA256               string
	CreatedAt, ExpiresAt time.Time
	FinishedAt           *time.Time
	// SharedWith holds user IDs.
	SharedWith []string
	attempt    int
}

const columns = `id, owner_id, owner, table_name, format, filter, rules, private, status, error, rows, alerting, length, sha256,
	created_at, expires_at, finished_at, ARRAY(SELECT user_id FROM pgstow.export_shares WHERE export_id = id), attempt`

func scan(row pgx.CollectableRow) (e Export, err error) {
	var table string
	err = row.Scan(&e.ID, &e.OwnerID, &e.Owner, &table, &e.Format, &e.Filter, &e.Rules, &e.Private, &e.Status, &e.Error, &e.Rows,
		&e.Alerting, &e.Length, &e.SHA256, &e.CreatedAt, &e.ExpiresAt, &e.FinishedAt, &e.SharedWith, &e.attempt)
	e.Table, _ = access.ParseFull(table) // Create wrote it.
	return e, err
}

func one(ctx context.Context, db pg.Querier, sql string, args ...any) (Export, error) {
	rows, _ := db.Query(ctx, sql, args...)
	e, err := pgx.CollectOneRow(rows, scan)
	if errors.Is(err, pgx.ErrNoRows) {
		return e, ErrNotFound
	}
	return e, err
}

// Create queues an export from its owner, Table, Format, Filter, Rules and Private.
func Create(ctx context.Context, db pg.Querier, e Export, lifetime time.Duration) (Export, error) {
	// IDs sort by time, and cannot be guessed.
	id := fmt.Sprintf("%011x%s", time.Now().UnixMilli(), strings.ToLower(rand.Text()[:16]))
	e, err := one(ctx, db, `
		INSERT INTO pgstow.exports (id, owner_id, owner, table_name, format, filter, rules, private, expires_at)
		SELECT $1, $2, $3, $4, $5, $6, $7, $8, now() + $9::interval
		WHERE (SELECT count(*) FROM pgstow.exports WHERE owner_id = $2 AND expires_at > now()) < $10
		RETURNING `+columns, id, e.OwnerID, e.Owner, e.Table.String(), e.Format, e.Filter, e.Rules, e.Private, lifetime, MaxPerOwner)
	if errors.Is(err, ErrNotFound) {
		return e, ErrTooMany
	}
	return e, err
}

// Get reads an export that has not expired.
func Get(ctx context.Context, db pg.Querier, id string) (Export, error) {
	return one(ctx, db, `SELECT `+columns+` FROM pgstow.exports WHERE id = $1 AND expires_at > now()`, id)
}

// List gives, newest first, the exports that a user owns or was given, or everyone's.
func List(ctx context.Context, db pg.Querier, userID string, everyone bool) ([]Export, error) {
	rows, _ := db.Query(ctx, `
		SELECT `+columns+` FROM pgstow.exports
		WHERE expires_at > now() AND ($2 OR owner_id = $1 OR id IN (SELECT export_id FROM pgstow.export_shares WHERE user_id = $1))
		ORDER BY id COLLATE "C" DESC`, userID, everyone)
	return pgx.CollectRows(rows, scan)
}

// Delete removes an export with its content and shares. One that is being made stops.
func Delete(ctx context.Context, db pg.Querier, id string) error {
	_, err := db.Exec(ctx, `DELETE FROM pgstow.exports WHERE id = $1`, id)
	return err
}

// Forget removes a user's exports, and the shares that they were given.
func Forget(ctx context.Context, db pg.Querier, userID string) error {
	_, err := db.Exec(ctx, `
		WITH given AS (DELETE FROM pgstow.export_shares WHERE user_id = $1)
		DELETE FROM pgstow.exports WHERE owner_id = $1`, userID)
	return err
}

// Within reports whether row rules still allow every row that the export may hold.
func (e Export) Within(rules access.Rows) bool {
	for _, group := range rules.Allow {
		if !slices.ContainsFunc(e.Rules.Allow, func(then []access.Rule) bool { return subset(then, group) }) {
			return false
		}
	}
	return subset(rules.Block, e.Rules.Block)
}

func subset(some, all []access.Rule) bool {
	return !slices.ContainsFunc(some, func(rule access.Rule) bool { return !slices.Contains(all, rule) })
}
