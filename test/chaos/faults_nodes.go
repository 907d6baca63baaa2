//go:build unix

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"syscall"
	"time"
)

// anyNode is most often n1, which owns the source while it is up.
func (w *world) anyNode() *member {
	if at := w.random.IntN(2 * w.nodes); at < w.nodes {
		return w.members[at]
	}
	return w.members[min(1, w.nodes-1)]
}

func (w *world) bounce(ctx context.Context, m *member, down time.Duration) error {
	m.end(syscall.SIGKILL)
	w.linger(ctx, down+1)
	return m.start(ctx)
}

func (w *world) kill(ctx context.Context) error {
	return w.bounce(ctx, w.anyNode(), 500*time.Millisecond)
}

func (w *world) restart(ctx context.Context) error { return w.stopAndStart(ctx, w.anyNode()) }

func (w *world) stopAndStart(ctx context.Context, m *member) error {
	if !m.end(syscall.SIGTERM) {
		m.end(syscall.SIGQUIT) // The log then shows what it was waiting for.
		return fmt.Errorf("node %s did not stop on SIGTERM", m.name)
	}
	return m.start(ctx)
}

func (w *world) freeze(ctx context.Context) error {
	m := w.anyNode()
	m.signal(syscall.SIGSTOP)
	defer m.signal(syscall.SIGCONT)
	w.linger(ctx, 2*time.Second)
	return nil
}

// takeover times how long the mirror stands still after the owner gets a signal.
func (w *world) takeover(ctx context.Context, name string, signal syscall.Signal) (*member, error) {
	leader, owner, _, err := w.roles(ctx)
	if err != nil {
		return nil, err
	}
	// The slower case, an owner that also leads, seldom comes by itself.
	for tries := 3 * w.random.IntN(2); tries > 0 && leader != owner; tries-- {
		if err := w.stopAndStart(ctx, leader); err != nil {
			return nil, err
		}
		if leader, owner, _, err = w.roles(ctx); err != nil {
			return nil, err
		}
	}
	if err := w.recovered(ctx); err != nil {
		return nil, err
	}
	w.linger(ctx, time.Second) // So that the signal may find a removal under way.
	owner.signal(signal)
	struck := time.Now()
	sleep(ctx, 100*time.Millisecond) // The signal must land before the pulse does.
	err = w.mirrored(ctx)
	if name += " of the owner"; leader == owner {
		name += " and leader"
	}
	w.takeovers[name] = append(w.takeovers[name], time.Since(struck).Round(100*time.Millisecond))
	return owner, err
}

func (w *world) killOwner(ctx context.Context) error {
	owner, err := w.takeover(ctx, "SIGKILL", syscall.SIGKILL)
	if err != nil {
		return err
	}
	return w.bounce(ctx, owner, 0)
}

// freezeOwner wakes a node that still believes the source to be its own.
func (w *world) freezeOwner(ctx context.Context) error {
	owner, err := w.takeover(ctx, "SIGSTOP", syscall.SIGSTOP)
	if err != nil {
		return err
	}
	w.linger(ctx, time.Second)
	owner.signal(syscall.SIGCONT)
	return nil
}

// isolate cuts a node off from the others, but not from the databases or from clients.
func (w *world) isolate(m *member, id string) (heal func()) {
	for _, other := range w.members {
		other.inbound.stall("node=" + id)
	}
	m.inbound.stall(everyone)
	return func() {
		for _, other := range w.members {
			other.inbound.stall()
		}
	}
}

func (w *world) partition(ctx context.Context) error {
	leader, _, ids, err := w.roles(ctx)
	if err != nil {
		return err
	}
	defer w.isolate(leader, ids[leader])()
	w.linger(ctx, 4*time.Second)
	return nil
}

// holdBehindPartition sets a hold that the owner cannot hear of.
func (w *world) holdBehindPartition(ctx context.Context) error {
	_, owner, ids, err := w.roles(ctx)
	if err != nil {
		return err
	}
	other := w.members[(slices.Index(w.members, owner)+1)%w.nodes]
	setHold := func(hold bool) error {
		return until(ctx, "the hold is changed", func(ctx context.Context) error {
			_, err := w.client.call(ctx, other, request{method: http.MethodPatch, path: "/policies/events", body: fmt.Sprintf(`{"hold": %t}`, hold)})
			return err
		})
	}
	heal := w.isolate(owner, ids[owner])
	defer heal()
	if err := setHold(true); err != nil {
		return err
	}
	if err := w.nothingIsRemoved(ctx, "after a hold was acknowledged"); err != nil {
		return err
	}
	heal()
	return setHold(false)
}

// loseQuorum freezes every node but the owner, which must mirror on and remove nothing.
func (w *world) loseQuorum(ctx context.Context) error {
	_, owner, _, err := w.roles(ctx)
	if err = cmp.Or(err, w.recovered(ctx)); err != nil {
		return err
	}
	for _, m := range w.members {
		if m != owner {
			m.signal(syscall.SIGSTOP)
			defer m.signal(syscall.SIGCONT)
		}
	}
	sleep(ctx, 100*time.Millisecond)
	return w.nothingIsRemoved(ctx, "without a quorum")
}

// nothingIsRemoved plants due rows, and gives the schedule time to find them in the mirror.
func (w *world) nothingIsRemoved(ctx context.Context, when string) error {
	planted, err := w.plant(ctx, -60)
	if err = cmp.Or(err, w.mirrored(ctx)); err != nil {
		return err
	}
	sleep(ctx, 1500*time.Millisecond)
	var left int
	err = until(ctx, "the source answers", func(ctx context.Context) error {
		return w.sourceDB.QueryRow(ctx, "SELECT count(*) FROM events WHERE "+planted).Scan(&left)
	})
	if err == nil && left < plantedRows {
		return errors.New("rows were removed " + when)
	}
	return err
}
