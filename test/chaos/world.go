//go:build unix

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/sandbox/pgserver"
)

type plan struct {
	seed                   uint64
	faults, nodes, version int
	only                   []string
	// binary is built with tag unless it is given.
	binary, tag string
}

// world is the servers, the nodes, the network between them, and the application.
type world struct {
	plan
	random *rand.Rand
	dir    string

	source, archive *pgserver.Server
	// pgstow reaches the databases only through links. Its source URL names both toSource, one of
	// which leads to the primary.
	toSource  [2]*link
	toArchive *link
	primary   int
	members   []*member

	// These are the connections of the harness itself, which no fault cuts.
	ownLink             *link
	sourceDB, archiveDB *pgxpool.Pool
	app                 application
	client              client

	closers   []func()
	takeovers map[string][]time.Duration
}

// run builds a world, injects faults into it, and checks what is left. After a failure it keeps the logs.
func (p plan) run(ctx context.Context, trouble func(*world, context.Context) error) (err error) {
	w := &world{plan: p, random: rand.New(rand.NewPCG(p.seed, 0)), takeovers: map[string][]time.Duration{}}
	if w.dir, err = os.MkdirTemp("", "pgstow-chaos-"); err != nil {
		return err
	}
	defer func() { w.close(err) }()
	for _, step := range []func(context.Context) error{w.build, w.startServers, w.createTables, w.configureNodes} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	busy, quiet := context.WithCancel(ctx)
	var load sync.WaitGroup
	for i := range uint64(2) {
		load.Go(func() { w.write(busy, rand.New(rand.NewPCG(p.seed, 1+i))) })
	}
	for i, m := range w.members {
		load.Go(func() { w.client.work(busy, i, m, rand.New(rand.NewPCG(p.seed, 100+uint64(i)))) })
	}
	err = trouble(w, ctx)
	quiet()
	load.Wait()
	if err != nil {
		return err
	}
	w.reportTakeovers()
	return cmp.Or(w.audit(ctx), w.client.check())
}

func (w *world) close(failure error) {
	_, caught := errors.AsType[ledgerError](failure)
	keep := failure != nil && (w.tag != "sabotage" || !caught)
	if keep && w.archive != nil {
		_ = os.WriteFile(filepath.Join(w.dir, "source.log"), []byte(w.source.Log()), 0o600) // The failure matters more.
		_ = os.WriteFile(filepath.Join(w.dir, "archive.log"), []byte(w.archive.Log()), 0o600)
	}
	for _, closer := range slices.Backward(w.closers) {
		closer()
	}
	if keep {
		log.Print("the logs are in ", w.dir)
	} else {
		_ = os.RemoveAll(w.dir)
	}
}

func (w *world) build(ctx context.Context) error {
	if w.binary != "" {
		return nil
	}
	w.binary = filepath.Join(w.dir, "pgstow")
	build := exec.CommandContext(ctx, "go", "build", "-ldflags=-s -w", "-tags="+w.tag, "-o", w.binary, "github.com/pgstow/pgstow/cmd/pgstow")
	build.Stderr = os.Stderr
	return build.Run()
}

// startServers needs no fsync: only processes are killed, and the kernel keeps what they wrote.
func (w *world) startServers(ctx context.Context) (err error) {
	options := pgserver.Options{Version: w.version, Settings: pgserver.Settings{"fsync": "off", "max_wal_size": "64MB", "min_wal_size": "32MB"}}
	for _, server := range []**pgserver.Server{&w.source, &w.archive} {
		if *server, err = pgserver.New(ctx, options); err != nil {
			return err
		}
		w.closers = append(w.closers, func() { _ = (*server).Close() })
	}
	for at, target := range map[**link]string{&w.toSource[0]: w.source.Addr(), &w.toSource[1]: "", &w.ownLink: w.source.Addr(), &w.toArchive: w.archive.Addr()} {
		if *at, err = w.newLink(ctx, target); err != nil {
			return err
		}
	}
	for at, url := range map[**pgxpool.Pool]string{&w.sourceDB: databaseURL(w.ownLink.address), &w.archiveDB: w.archive.URL("postgres")} {
		if *at, err = pg.Pool(url, 4, nil); err != nil {
			return err
		}
		w.closers = append(w.closers, (*at).Close)
	}
	return nil
}

func databaseURL(hosts string) string {
	return "postgres://postgres@" + hosts + "/postgres?sslmode=disable"
}

// patience is for a busy machine; no correct run comes near it.
const patience = 2 * time.Minute

// until repeats try until it succeeds.
func until(ctx context.Context, what string, try func(context.Context) error) error {
	for deadline := time.Now().Add(patience); ; {
		attempt, cancel := context.WithTimeout(ctx, 10*time.Second)
		err := try(attempt)
		if cancel(); err == nil {
			return nil
		}
		if time.Now().After(deadline) || !sleep(ctx, 40*time.Millisecond) {
			return fmt.Errorf("waited in vain until %s: %w", what, cmp.Or(ctx.Err(), err))
		}
	}
}

// noComplaint is an attempt for until. Its query gives what is still wrong, or null.
func noComplaint(db *pgxpool.Pool, complaint string, args ...any) func(context.Context) error {
	return func(ctx context.Context) error {
		var wrong *string
		if err := db.QueryRow(ctx, complaint, args...).Scan(&wrong); err != nil || wrong == nil {
			return err
		}
		return errors.New(*wrong)
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// linger lets a fault last for a random time, up to most.
func (w *world) linger(ctx context.Context, most time.Duration) {
	sleep(ctx, time.Duration(w.random.Int64N(int64(most))))
}

// mirrored writes a pulse, and waits for it in the archive. Every earlier commit is then there too.
func (w *world) mirrored(ctx context.Context) error {
	pulse := w.app.serial.Add(1)
	return cmp.Or(w.onSource(ctx, "UPDATE pulse SET beat = $1", pulse), until(ctx, "the mirror catches up",
		noComplaint(w.archiveDB, `SELECT CASE WHEN max(beat) >= $1 THEN NULL ELSE 'no pulse' END FROM app.pulse WHERE _stow_state = 'live'`, pulse)))
}

// recovered waits until the stream flows and no table is being copied or compared.
func (w *world) recovered(ctx context.Context) error {
	mirroring := noComplaint(w.archiveDB, `SELECT string_agg(concat_ws(' ', table_name, state, reason), ', ') FROM pgstow.mirrors WHERE state <> 'mirroring'`)
	if err := w.mirrored(ctx); err != nil {
		return err
	}
	return until(ctx, "every table is mirroring", mirroring)
}

// onSource runs a statement that is safe to repeat.
func (w *world) onSource(ctx context.Context, sql string, args ...any) error {
	return until(ctx, "the source takes a write", func(ctx context.Context) error {
		_, err := w.sourceDB.Exec(ctx, sql, args...)
		return err
	})
}
