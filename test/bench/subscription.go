package main

import "github.com/pgstow/pgstow/internal/pg"

// publish readies the source for a native subscription, and returns the function that makes one and waits for its first copy.
// It sends binary values, and keeps its default of asynchronous commit, which is safe because it confirms only what is flushed.
func (t *Trial) publish() (subscribe func()) {
	t.Source.Exec("CREATE PUBLICATION native FOR ALL TABLES")
	return func() {
		t.Archive.Exec("CREATE SUBSCRIPTION native CONNECTION " + pg.Literal(t.Source.URL) + " PUBLICATION native WITH (binary = true)")
		t.Cleanup(func() { t.Archive.Exec("DROP SUBSCRIPTION native") })
		t.Archive.Await("SELECT bool_and(srsubstate IN ('f', 's', 'r')) FROM pg_subscription_rel")
	}
}

// pausedSubscription copies the source's tables, and returns the function that lets the stream go on.
func (t *Trial) pausedSubscription() (resume func()) {
	t.publish()()
	t.Archive.Await("SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel")
	t.Archive.Exec("ALTER SUBSCRIPTION native DISABLE")
	t.Source.Await("SELECT NOT bool_or(active) FROM pg_replication_slots")
	return func() { t.Archive.Exec("ALTER SUBSCRIPTION native ENABLE") }
}
