package archive

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
	"github.com/pgstow/pgstow/internal/pg/rowset"
)

// oneSpelling reports whether two equal values of a type always have the same bytes.
// That is false for 1.0 and 1.00, 'a' and 'a ' in char(n), 0 and -0, '1 day' and '24 hours'.
func oneSpelling(c model.Column) bool {
	return slices.Contains([]uint32{
		pgtype.BoolOID, pgtype.ByteaOID, pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.OIDOID, pgtype.TextOID, pgtype.VarcharOID,
		pgtype.NameOID, pgtype.QCharOID, pgtype.UUIDOID, pgtype.DateOID, pgtype.TimeOID, pgtype.TimetzOID, pgtype.TimestampOID,
		pgtype.TimestamptzOID, pgtype.InetOID, pgtype.CIDROID, pgtype.MacaddrOID, pgtype.BitOID, pgtype.VarbitOID,
		pgtype.TextArrayOID, pgtype.VarcharArrayOID, pgtype.Int2ArrayOID, pgtype.Int4ArrayOID, pgtype.Int8ArrayOID, pgtype.UUIDArrayOID,
		pgtype.Int4rangeOID, pgtype.Int8rangeOID, pgtype.DaterangeOID, pgtype.TsrangeOID, pgtype.TstzrangeOID,
	}, c.OID)
}

// roughKey gives the same text for any two keys that the archive may find equal. Unequal keys may
// share it too, which only costs a statement: the archive still judges which rows match.
func (k *keyed) roughKey(row change.Row) string {
	var rough []byte
	for _, i := range k.key {
		switch c, value := k.active[i], row[i]; {
		case oneSpelling(c):
			rough = appendValue(rough, value)
		case c.OID == pgtype.BPCharOID:
			rough = appendValue(rough, bytes.TrimRight(value, " "))
		case c.OID == pgtype.NumericOID && !k.binary:
			rough = appendValue(rough, bytes.TrimRight(value, "0."))
		case c.OID == pgtype.NumericOID && len(value) >= 8:
			rough = append(append(rough, value[:6]...), value[8:]...) // The two bytes between are the scale.
		}
	}
	return string(rough)
}

// MissingKeys lists up to limit keys that the live table has and the staged rows lack.
func (tx *Tx) MissingKeys(ctx context.Context, t Table, scope Scope, limit int) (ids []rowset.ID, err error) {
	if t.byContent() {
		return nil, nil
	}
	query := fmt.Sprintf("SELECT %s FROM %s AS l WHERE %s LIMIT %d", rowset.Texts("l.", t.Shape.KeyColumns()), t.Live(), t.difference(scope).extra, limit)
	err = rowset.Scan(ctx, tx.Conn().PgConn(), query, nil, func(values [][]byte) { ids = append(ids, rowset.NewID(values)) })
	return ids, t.failed("list the missing keys of", err)
}

// Respell gives the live rows with some keys the keys at the same places in another list, where those are free.
func (tx *Tx) Respell(ctx context.Context, t Table, from, to []rowset.ID) error {
	key := t.Shape.KeyColumns()
	var arrays, names, sets, old, taken []string
	for i := range 2 * len(key) {
		arrays, names = append(arrays, fmt.Sprintf("$%d::text[]", i+1)), append(names, fmt.Sprint("k", i))
	}
	for i, c := range key {
		name, next := pg.Ident(c.Name), fmt.Sprintf("u.k%d::%s", len(key)+i, c.Type)
		sets, taken = append(sets, name+" = "+next), append(taken, "other."+name+" = "+next)
		old = append(old, fmt.Sprintf("l.%s = u.k%d::%s", name, i, c.Type))
	}
	update := fmt.Sprintf(`
		UPDATE %[1]s AS l SET %[2]s FROM (SELECT DISTINCT ON (%[7]s) * FROM unnest(%[3]s) AS pairs (%[4]s)) AS u
		WHERE %[5]s AND NOT EXISTS (SELECT FROM %[1]s AS other WHERE %[6]s)`,
		t.Live(), strings.Join(sets, ", "), strings.Join(arrays, ", "), strings.Join(names, ", "),
		strings.Join(old, " AND "), strings.Join(taken, " AND "), strings.Join(names[len(key):], ", "))
	params := append(rowset.Arrays(from, len(key)), rowset.Arrays(to, len(key))...)
	return t.failed("respell keys of", tx.Conn().PgConn().ExecParams(ctx, update, params, nil, nil, nil).Read().Err)
}
