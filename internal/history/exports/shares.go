package exports

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/pg"
)

// Share lets one account download an export.
type Share struct {
	// Email is the address by which the account was found.
	Email    string    `json:"email"`
	SharedAt time.Time `json:"shared_at"`
}

// Shares lists an export's shares.
func Shares(ctx context.Context, db pg.Querier, id string) ([]Share, error) {
	rows, _ := db.Query(ctx, `SELECT email, shared_at FROM pgstow.export_shares WHERE export_id = $1`, id)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Share])
}

// AddShare shares an export that is not private. Doing so twice changes nothing.
func AddShare(ctx context.Context, db pg.Querier, id, userID, email string) (share Share, err error) {
	err = db.QueryRow(ctx, `
		INSERT INTO pgstow.export_shares (export_id, user_id, email)
		SELECT id, $2, lower($3) FROM pgstow.exports WHERE id = $1 AND NOT private FOR SHARE
		ON CONFLICT (export_id, user_id) DO UPDATE SET email = excluded.email
		RETURNING email, shared_at`, id, userID, email).Scan(&share.Email, &share.SharedAt)
	if errors.Is(err, pgx.ErrNoRows) {
		return share, ErrPrivate
	}
	return share, err
}

// RemoveShare ends a share, and reports whether there was one.
func RemoveShare(ctx context.Context, db pg.Querier, id, email string) (bool, error) {
	tag, err := db.Exec(ctx, `DELETE FROM pgstow.export_shares WHERE export_id = $1 AND email = lower($2)`, id, email)
	return tag.RowsAffected() > 0, err
}

// SetPrivate changes whether an export may be shared. Making it private ends its shares.
func SetPrivate(ctx context.Context, db pg.Querier, id string, private bool) (Export, error) {
	e, err := one(ctx, db, `UPDATE pgstow.exports SET private = $2 WHERE id = $1 RETURNING `+columns, id, private)
	if err != nil || !private {
		return e, err
	}
	_, err = db.Exec(ctx, `DELETE FROM pgstow.export_shares WHERE export_id = $1`, id)
	return e, err
}
