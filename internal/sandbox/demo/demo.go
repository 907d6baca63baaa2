// Package demo shows pgstow at work between two throwaway PostgreSQL servers.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
)

const (
	sampleOrders = 30_000
	// trickle adds a few new rows, and a backdated one so that each scheduled removal has work.
	trickle  = "SELECT trade(3, '0', '0'), trade(1, '100 days', '100 days')"
	patience = 2 * time.Minute
)

// Options say how to run the demo.
type Options struct {
	Binary string // pgstow itself
	Port   int    // of the console; 0 is any free one
	Exit   bool   // stop once the result is verified
	Out    io.Writer
}

// Run shows the first removal, verifies it, and then keeps the shop trading until ctx ends.
func Run(ctx context.Context, opts Options) error {
	fmt.Fprintln(opts.Out, "Starting two PostgreSQL servers and loading a sample shop (PostgreSQL is fetched once if none is installed)...")
	shop, err := Open(ctx, opts.Binary, opts.Port, sampleOrders)
	if err == nil {
		err = errors.Join(shop.show(ctx, opts), shop.Close())
	}
	// Ctrl-C is the usual way out, but with Exit it comes before the verdict.
	if err != nil && (ctx.Err() == nil || opts.Exit) {
		return err
	}
	fmt.Fprintln(opts.Out, "\nThe servers are stopped and their files removed.")
	return nil
}

func (s *Shop) show(ctx context.Context, opts Options) error {
	fmt.Fprintf(opts.Out, "\nOrders leave the source after 90 days, with their items; page views after 30.\nWatch at %s as admin, password %s\n\n",
		s.Daemon.URL, s.Daemon.Password)
	if err := s.watchRemoval(ctx, opts.Out); err != nil {
		return s.withLog(err)
	}
	if err := s.verify(ctx, opts.Out); err != nil {
		return s.withLog(err)
	}
	if opts.Exit {
		return nil
	}
	if err := s.AddHistory(ctx); err != nil {
		return err
	}
	fmt.Fprintf(opts.Out, invitation, s.Daemon.URL, s.Daemon.Password, s.Source.URL(SourceDB), s.Archive.URL(ArchiveDB), opts.Binary, s.Config, s.Log)
	for {
		if err := s.trade(ctx); err != nil {
			return s.withLog(err)
		}
	}
}

const invitation = `
  Console   %s
  Login     admin / %s
  Source    psql '%s'
  Archive   psql '%s' -c 'TABLE shop.orders LIMIT 5'
  Status    %s status --config %s
  Log       %s

The shop keeps trading, and tickets still needs a policy. The charts' last day is made up.
Ctrl-C stops everything and removes its files.
`

// trade waits a second, then writes a little.
func (s *Shop) trade(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-s.Daemon.Exited():
		return errors.New("the daemon exited")
	case <-time.After(time.Second):
		return s.write(ctx, trickle)
	}
}

// Remove runs both policies now, rather than on their schedule.
func (s *Shop) Remove(ctx context.Context) error {
	for _, table := range []string{"orders", "page_views"} {
		if _, err := s.Daemon.Execute(ctx, table, model.KindArchive); err != nil {
			return err
		}
	}
	return nil
}

// watchRemoval prints a line a second while the shop trades and pgstow removes.
func (s *Shop) watchRemoval(ctx context.Context, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, 5*patience)
	defer cancel()
	removed := make(chan error, 1)
	go func() { removed <- s.Remove(ctx) }()
	const layout = "%14s %14s %14s\n"
	fmt.Fprintf(out, layout, "rows written", "on the source", "in the archive")
	for {
		now, err := s.count(ctx)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, layout, total(s.written), total(now.source), total(now.kept))
		select {
		case err := <-removed:
			return err
		default:
		}
		if err := s.trade(ctx); err != nil {
			return err
		}
	}
}

// verify waits for the stream to deliver the last rows, then accounts for every row written.
func (s *Shop) verify(ctx context.Context, out io.Writer) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		now, err := s.count(ctx)
		if err != nil {
			return err
		}
		if err = now.mismatch(s.written); err == nil {
			fmt.Fprintf(out, "\nVerified by checksum: the archive holds all %s rows written, unchanged. %s are still on the source, and %s have left it.\n",
				total(s.written), total(now.source), total(now.archived))
		}
		if err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

func total(tallies map[string]tally) string {
	var rows int64
	for _, t := range tallies {
		rows += t.rows
	}
	return humanize.Comma(rows)
}
