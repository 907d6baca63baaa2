package main

import "time"

func init() {
	const away = 20 * time.Millisecond
	long := ourInserts.Times(4) // The target is for the stream, and a short one would mostly time the start's round trips.
	register(Case{Name: "distant", Lines: []Line{
		{Work: "Draining 2M inserts, a 20 ms round trip from the archive", Measure: Rate, Of: long.Distant(away), Beside: []Side{long}, Target: AtLeast(0.8)},
		{Work: "Removal, a 20 ms round trip from the archive", Measure: Rate, Of: ourRemoval.Distant(away), Beside: []Side{ourRemoval}, Target: AtLeast(0.8)},
	}})
	for _, work := range []struct {
		name string
		side Side
	}{
		{"copy", ourCopy}, {"inserts", ourInserts}, {"pgbench", ourPgbench}, {"removal", ourRemoval}, {"partitions", partitionDrop},
	} {
		large := work.side.Times(10)
		register(Case{Name: work.name + "10", Large: true, Lines: []Line{
			{Work: "Ten times the rows: " + work.side.Name, Measure: Rate, Of: large, Beside: []Side{work.side}, Target: AtLeast(0.8)},
			{Work: "Its peak memory", Measure: Memory, Of: large, Target: AtMost(150)},
		}})
	}
	register(Case{Name: "transaction", Large: true, Lines: []Line{
		{Work: "Peak memory, one transaction of 10M rows", Measure: Memory, Of: hugeTransaction, Target: AtMost(150)},
	}})
}

var hugeTransaction = Side{Name: "one huge transaction", Run: func(t *Trial) {
	rows := t.Rows(10_000_000)
	drainInserts(t, rows, rows)
}}
