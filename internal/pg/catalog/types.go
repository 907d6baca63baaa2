package catalog

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

// A type is portable when every server has it under the same OID and its values mean the same there.
// The reg* types and aclitem name objects of one database, so they are not.
const describeTypes = `
	WITH RECURSIVE base (asked, oid) AS (
		SELECT oid, oid FROM pg_type WHERE oid = ANY($1)
		UNION ALL
		SELECT asked, typbasetype FROM base JOIN pg_type USING (oid) WHERE typtype = 'd'
	), reach (asked, oid) AS (
		SELECT oid, oid FROM pg_type WHERE oid = ANY($1) AND oid >= 16384
		UNION
		SELECT r.asked, inside.oid
		FROM reach r JOIN pg_type t USING (oid),
		     LATERAL (SELECT t.typbasetype UNION ALL SELECT t.typelem
		              UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
		              UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0) AS inside (oid)
		WHERE inside.oid >= 16384
	)
	SELECT b.asked, t.oid, format_type(t.oid, -1),
	       t.oid < 10000 AND t.typtype IN ('b', 'r', 'm')
	           AND t.typname !~ '^_?(reg|aclitem|gtsvector|refcursor|int2vector|oidvector|pg_(?!lsn|snapshot))',
	       EXISTS (SELECT FROM pg_type e WHERE e.oid = t.typelem AND e.typtype = 'e'),
	       ARRAY(SELECT concat(e.oid, ':', e.enumlabel) FROM reach r JOIN pg_enum e ON e.enumtypid = r.oid WHERE r.asked = b.asked
	             UNION ALL
	             SELECT concat(r.oid, ':', array_agg(a.attnum ORDER BY a.attnum))
	             FROM reach r JOIN pg_type c USING (oid) JOIN pg_attribute a ON a.attrelid = c.typrelid
	             WHERE r.asked = b.asked AND a.attnum > 0 AND NOT a.attisdropped GROUP BY r.oid
	             ORDER BY 1),
	       coalesce((SELECT format('OPERATOR(%s.%s)', o.oprnamespace::regnamespace, o.oprname)
	                 FROM pg_opclass k JOIN pg_amop m ON m.amopfamily = k.opcfamily JOIN pg_operator o ON o.oid = m.amopopr
	                 WHERE t.oid >= 16384 AND k.opcintype = t.oid AND k.opcdefault AND k.opcmethod = (SELECT oid FROM pg_am WHERE amname = 'btree')
	                   AND m.amoplefttype = t.oid AND m.amoprighttype = t.oid AND m.amopstrategy = 3), '')
	FROM base b JOIN pg_type t USING (oid) WHERE t.typtype <> 'd'`

// ResolveTypes chooses each column's type in the archive from its SourceOID. A type that has been
// dropped since is kept as text.
func ResolveTypes(ctx context.Context, db pg.Querier, columns []*model.Column) error {
	byType := map[uint32][]*model.Column{}
	var oids []uint32
	for _, c := range columns {
		if byType[c.SourceOID] == nil {
			oids = append(oids, c.SourceOID)
		}
		byType[c.SourceOID] = append(byType[c.SourceOID], c)
		c.SourceBase, c.OID, c.Type, c.AsText, c.Parts, c.Equals = "text", pgtype.TextOID, "text", true, nil, ""
	}
	var (
		asked, base       uint32
		name, equals      string
		portable, ofEnums bool
		parts             []string
	)
	rows, _ := db.Query(ctx, describeTypes, oids)
	_, err := pgx.ForEachRow(rows, []any{&asked, &base, &name, &portable, &ofEnums, &parts, &equals}, func() error {
		for _, c := range byType[asked] {
			c.SourceBase, c.Equals = name, equals
			c.Parts = append(c.Parts, parts...)
			if portable {
				c.OID, c.Type, c.AsText = base, name, false
			} else if ofEnums {
				c.OID, c.Type = pgtype.TextArrayOID, "text[]"
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the source's types: %w", err)
	}
	return nil
}
