// Package crashpoint kills the process at a named moment, to prove that a crash there loses nothing.
// It does so only in a build with the tag crashpoints, when PGSTOW_CRASH_AT is name or name:nth.
package crashpoint

// Names lists the crash points that a run without an object store can reach. Tiering has its own, which its tests reach.
var Names = []string{
	"slot.created",
	"copy.before_commit", "copy.after_commit", "copy.indexed",
	"apply.before_commit", "apply.after_commit", "apply.after_ack",
	"repair.before_commit", "repair.after_commit",
	"remove.opened", "remove.before_commit", "remove.after_commit",
	"partition.recorded", "partition.detached", "partition.moved", "partition.dropped",
	"restore.recorded", "restore.after_commit",
	"purge.before_commit", "purge.after_commit",
}
