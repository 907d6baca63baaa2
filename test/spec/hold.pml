/*
 * A legal hold that is placed while a purge runs, for one row of history and two nodes.
 *
 * The hold is in the replicated store and the row is in the archive, so no one transaction covers both. Each
 * d_step is one step on one of them, and a node may freeze, crash or lose its lease between any two.
 *
 * Checked: the row is not deleted from when a hold is acknowledged until it has ended. A lifted hold ends only
 * once purge_delay has passed.
 * Defining NO_CONFIRM, NO_WAIT, NO_LOCK_FIRST or NO_DELAY takes one safeguard out.
 */

mtype = { NONE, PLACED, LIFTED, IDLE, CHOSEN, LOCKED, ASKED, PERMITTED };

/* The store. */
mtype hold = NONE;

/* The archive. locked[n] tells that node n's deleting transaction shares the purge lock. */
bool row = true, locked[2];
byte lease = 1;

/* The observer's own notes. */
bool promised;
byte faults;

#ifdef NO_DELAY
#define BINDS (hold == PLACED)
#else
#define BINDS (hold != NONE)
#endif

active proctype admin() {
end:	do
	:: d_step { hold != PLACED -> hold = PLACED };
#ifndef NO_WAIT
	   !locked[0] && !locked[1];
#endif
	   promised = true
	:: d_step { hold == PLACED -> hold = LIFTED }
	:: d_step { hold == LIFTED -> hold = NONE; promised = false } /* purge_delay has passed */
	od
}

proctype node(byte me; byte mine) {
	mtype phase = IDLE;

end:	do
	/* Starting, after a crash or as the new owner. Taking the lease ends every open transaction. */
	:: d_step { faults < FAULTS -> faults++; lease++; mine = lease; locked[0] = false; locked[1] = false; phase = IDLE }

	/* The rows are chosen under the holds of that moment, which may be long before they are deleted. */
	:: d_step { mine != 0 && phase == IDLE && row && !BINDS -> phase = CHOSEN }

#ifdef NO_LOCK_FIRST
	:: d_step { phase == CHOSEN && !BINDS -> phase = ASKED }
	:: d_step { phase == ASKED && mine == lease -> locked[me] = true; phase = PERMITTED }
#else
	:: d_step { phase == CHOSEN && mine == lease -> locked[me] = true; phase = LOCKED }
#ifdef NO_CONFIRM
	:: d_step { phase == LOCKED -> phase = PERMITTED }
#else
	:: d_step { phase == LOCKED && !BINDS -> phase = PERMITTED }
#endif
#endif

	:: d_step { phase == PERMITTED && locked[me] -> assert(!promised); row = false; locked[me] = false; phase = IDLE }

	/* A refused permit, no quorum, or any other failure. */
	:: d_step { phase != IDLE -> locked[me] = false; phase = IDLE }
	od
}

init { atomic { run node(0, 1); run node(1, 0) } }
