/*
 * The protocol that keeps pgstow's first two promises, for one key of one table and two nodes.
 *
 * Every write gives the row a new value, 1 to VALUES, and 0 is no row. Each d_step is one transaction
 * on one database, so a node may freeze, crash or lose its lease between any two of them.
 *
 * Checked:
 *   1. a row leaves the source only while the archive holds an identical copy;
 *   2. a removed row stays in the archive, even under on_source_delete: forget;
 *   and no value is archived twice.
 * FAULTS, which test/spec/check defines, bounds the takeovers, restarts and lost slots.
 * Defining NO_VERIFY, NO_FENCE, NO_RECOVERY or NO_MARK takes one safeguard out.
 */

#define VALUES 3
#define RECORDS (2 * VALUES)

mtype = { INSERT, UPDATE, DELETE, REMOVE, RUNNING, COMMITTED, ABORTED, STREAM, RECOVER, RECONCILE };

/* The source. by[] is the node whose mark a REMOVE carries. */
byte row, written;
mtype op[RECORDS];
byte value[RECORDS], by[RECORDS], head;
bool slot = true;
byte confirmed;
mtype transaction[2];

/* The archive. opened[n] is the row in node n's open batch. */
byte live, cold[VALUES + 1], opened[2], checkpoint, lease = 1;
bool forget;

/* The observer's own notes. */
bool removed[VALUES + 1];
byte faults;

#ifdef NO_FENCE
#define LEASED (mine != 0)
#else
#define LEASED (mine == lease)
#endif

inline record(kind, node) { op[head] = kind; value[head] = row; by[head] = node; head++ }

inline move_to_cold() {
	if
	:: live != 0 -> cold[live]++; live = 0
	:: else
	fi
}

/* The application reuses the key. A rewrite changes the row and logs nothing. */
active proctype application() {
	if :: forget = true :: forget = false fi;
end:	do
	:: d_step { row == 0 && written < VALUES -> written++; row = written; record(INSERT, 0) }
	:: d_step { row != 0 && written < VALUES -> written++; row = written; record(UPDATE, 0) }
	:: d_step { row != 0 && written < VALUES -> written++; row = written }
	:: d_step { row != 0 -> row = 0; record(DELETE, 0) }
	:: d_step { slot && faults < FAULTS -> faults++; slot = false }
	od
}

inline apply(at) {
	if
	:: op[at] == INSERT -> move_to_cold(); live = value[at]
	:: op[at] == UPDATE -> live = value[at]
	:: op[at] == DELETE && forget -> live = 0
	:: op[at] == DELETE && !forget -> move_to_cold()
	:: op[at] == REMOVE -> move_to_cold(); opened[by[at]] = 0
	fi
}

/* A batch whose delete the stream will never deliver. */
inline recover_batch(n) {
#ifndef NO_RECOVERY
	if
	:: opened[n] != 0 && transaction[n] != ABORTED && live == opened[n] && seen != opened[n] -> move_to_cold()
	:: else
	fi;
#endif
	opened[n] = 0
}

inline end_transaction(n) {
	if
	:: transaction[n] == RUNNING -> transaction[n] = ABORTED
	:: else
	fi
}

proctype node(byte me; byte mine) {
	mtype phase = STREAM;
	byte next;     /* the next record to apply */
	bool received; /* that record is in memory */
	byte seen, at; /* a snapshot of the source, and its place in the WAL */
	byte expected; /* the row that the running batch recorded */

end:	do
	/* Starting, after a crash or as the new owner. The other node does not notice. */
	:: d_step { faults < FAULTS ->
		faults++; lease++; mine = lease; end_transaction(me);
		phase = STREAM; next = checkpoint; received = false; seen = 0; at = 0; expected = 0 }

	/* The mirror. */
	:: d_step { mine != 0 && phase == STREAM && !received && slot && confirmed <= next && next < head -> received = true }
	:: d_step { received && LEASED -> apply(next); next++; checkpoint = next; received = false }
	:: d_step { mine != 0 && slot && confirmed < next -> confirmed = next }

	/* Removal: record the batch as open, then delete, compare, and commit or roll back. */
	:: d_step { LEASED && phase == STREAM && live != 0 && opened[me] == 0 && expected == 0 ->
		opened[me] = live; expected = live; transaction[me] = RUNNING }
#ifdef NO_VERIFY
	:: d_step { expected != 0 && transaction[me] == RUNNING && row != 0 ->
#else
	:: d_step { expected != 0 && transaction[me] == RUNNING && row == expected ->
#endif
		assert(live == row); /* the first promise */
		removed[row] = true; row = 0; transaction[me] = COMMITTED; expected = 0;
#ifdef NO_MARK
		record(DELETE, me) }
#else
		record(REMOVE, me) }
#endif
	:: d_step { expected != 0 -> end_transaction(me); expected = 0 }
	:: d_step { LEASED && opened[me] != 0 && transaction[me] == ABORTED && expected == 0 -> opened[me] = 0 }

	/* A reconcile: after a gap in the stream with a new slot, or as a repair once caught up. */
	:: d_step { mine != 0 && phase == STREAM && !received && expected == 0 && (!slot || confirmed > next || next == head) ->
		end_transaction(0); end_transaction(1);
		if
		:: !slot || confirmed > next -> slot = true; confirmed = head
		:: else
		fi;
		seen = row; at = head; phase = RECOVER }
	:: d_step { LEASED && phase == RECOVER -> recover_batch(0); recover_batch(1); phase = RECONCILE }
	:: d_step { LEASED && phase == RECONCILE ->
		if
		:: seen == 0 -> move_to_cold()
		:: else -> live = seen
		fi;
		next = at; checkpoint = at; seen = 0; at = 0; phase = STREAM }
	od
}

#define KEPT(v) ((!removed[v] || live == v || cold[v] > 0) && cold[v] <= 1)

/* The second promise, and no duplicates. */
active proctype observer() {
	bool kept;
end:	atomic { !(KEPT(1) && KEPT(2) && KEPT(3)) -> assert(kept) }
}

init { atomic { run node(0, 1); run node(1, 0) } }
