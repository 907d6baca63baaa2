package main

import "github.com/pgstow/pgstow/internal/core/model"

// pgbenchColumns lists the columns of pgbench's tables.
var pgbenchColumns = map[string]string{
	"pgbench_accounts": "aid, bid, abalance, filler",
	"pgbench_branches": "bid, bbalance, filler",
	"pgbench_tellers":  "tid, bid, tbalance, filler",
	"pgbench_history":  "tid, bid, aid, delta, mtime, filler",
}

func initPgbench(db *DB) {
	db.t.Command("pgbench", "--initialize", "--scale=4", db.URL)
	db.Exec("ALTER TABLE pgbench_history REPLICA IDENTITY FULL")
}

func mirrorPgbench() (policies []model.Policy) {
	for table := range pgbenchColumns {
		policies = append(policies, model.Policy{Table: table})
	}
	return policies
}

// samePgbench checks that a schema in the archive holds exactly the source's pgbench rows.
func (t *Trial) samePgbench(schema string) {
	for table, columns := range pgbenchColumns {
		t.Same(table, t.Archive.Digest(columns, schema+"."+table), t.Source.Digest(columns, table))
	}
}
