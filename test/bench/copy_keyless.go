package main

func init() {
	register(Case{Name: "copy-keyless", Lines: []Line{
		{Work: "First copy of a keyless table, 2M rows", Measure: Rate, Of: keylessCopy, Beside: []Side{ourCopy}, Target: AtLeast(0.8)},
	}})
}

var keylessCopy = Side{Name: "first copy, keyless", Run: func(t *Trial) {
	rows := loadForCopy(t)
	t.Source.Exec("ALTER TABLE activity_events DROP CONSTRAINT activity_events_pkey, REPLICA IDENTITY FULL")
	t.Configure(nil, mirrorEvents)
	t.Time(rows, t.Once)
	t.sameEvents(eventsView)
}}
