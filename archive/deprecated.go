package archive

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"
)

// Claim is the former name of TakeLease.
//
// Deprecated: use TakeLease.
func Claim(ctx context.Context, pool *pgxpool.Pool, source string, owner Owner) (*Writer, error) {
	return TakeLease(ctx, pool, source, owner)
}

// Doubt is the former name of MarkForReconcile.
//
// Deprecated: use MarkForReconcile.
func (a *Applier) Doubt(t Table, reason string) { a.MarkForReconcile(t, reason) }

// Mend is the former name of Repair.
//
// Deprecated: use Repair.
func (tx *Tx) Mend(ctx context.Context, t Table, scope Scope, lsn uint64) (int64, error) {
	return tx.Repair(ctx, t, scope, lsn)
}

// SettleRestores is the former name of RecoverRestores.
//
// Deprecated: use RecoverRestores.
func (tx *Tx) SettleRestores(ctx context.Context, t Table) error { return tx.RecoverRestores(ctx, t) }

// SettleBatch is the former name of RecoverBatch.
//
// Deprecated: use RecoverBatch.
func (w *Writer) SettleBatch(ctx context.Context, t Table, b Batch) error {
	return w.RecoverBatch(ctx, t, b)
}
