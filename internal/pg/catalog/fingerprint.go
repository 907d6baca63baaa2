package catalog

import (
	"fmt"

	"github.com/pgstow/pgstow/internal/pg"
)

const fingerprintSQL = `
	SELECT encode(sha256(textsend(string_agg(fact, ',' ORDER BY fact COLLATE "C"))), 'hex') FROM (
		SELECT concat('c', oid, ':', relfilenode, ':', relnamespace::regnamespace, '.', relname, relreplident) FROM pg_class WHERE oid = ANY(%[2]s)
		UNION ALL SELECT concat('n', oid, ':', relnamespace::regnamespace, '.', relname) FROM pg_class WHERE oid = ANY(%[4]s)
		UNION ALL SELECT concat('a', attrelid, ':', attnum, attname, atttypid, ':', attcollation) FROM pg_attribute
		          WHERE attrelid = ANY(%[1]s || %[4]s) AND attnum > 0
		UNION ALL SELECT concat('i', inhrelid) FROM pg_inherits WHERE inhparent = ANY(%[2]s)
		UNION ALL SELECT concat('t', oid, tgenabled) FROM pg_trigger WHERE tgrelid = ANY(%[2]s)
		UNION ALL SELECT concat('r', oid, ev_enabled) FROM pg_rewrite WHERE ev_class = ANY(%[2]s)
		UNION ALL SELECT concat('p', m.oid, ':', p.xmin) FROM pg_publication p JOIN pg_publication_rel m ON m.prpubid = p.oid
		          WHERE p.pubname = %[3]s AND m.prrelid = ANY(%[1]s)
	) AS facts (fact)`

// FingerprintSQL sums up what a removal relies on: columns, files, partitions, triggers (which every
// foreign key adds to the table it points at), rules and the publication. It also covers the names and columns
// of the tables that reference the family, by OID: statements find them by name, and a rename could swap one.
func (f *Family) FingerprintSQL(publication string) string {
	var tables, relations, referencing []uint32
	for _, t := range f.Members {
		tables = append(tables, t.OID)
		for _, r := range t.Relations() {
			relations = append(relations, r.OID)
		}
	}
	for _, r := range f.References() {
		referencing = append(referencing, r.Child)
	}
	return fmt.Sprintf(fingerprintSQL, oidArray(tables), oidArray(relations), pg.Literal(publication), oidArray(referencing))
}

func oidArray(oids []uint32) string {
	return "'{" + pg.Join(oids, func(oid uint32) string { return fmt.Sprint(oid) }) + "}'::oid[]"
}
