// Command bench runs pgstow and its peers on the same data, on servers of its own, and prints a
// Markdown table of median ratios. Every trial checks the rows that it produced.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

type options struct {
	pgstow   string
	baseline string
	cases    string
	rounds   int
	scale    float64
	version  int
	verbose  bool
}

func main() {
	var opts options
	flag.StringVar(&opts.pgstow, "pgstow", "bin/pgstow", "the binary to measure")
	flag.StringVar(&opts.baseline, "baseline", "", "an earlier binary to compare removal with")
	flag.StringVar(&opts.cases, "cases", "usual", "usual, large, all, or some of: "+strings.Join(caseNames(), ","))
	flag.IntVar(&opts.rounds, "rounds", 3, "how often each side runs")
	flag.Float64Var(&opts.scale, "scale", 1, "multiplies every row count and duration")
	flag.IntVar(&opts.version, "pg", 0, "PostgreSQL's major version (default: the newest installed)")
	flag.BoolVar(&opts.verbose, "v", false, "show the output of pgstow and its peers")
	flag.Parse()
	log.SetFlags(log.Ltime)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, opts)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, opts options) error {
	if opts.rounds < 1 || opts.scale <= 0 {
		return errors.New("-rounds and -scale must be above zero")
	}
	lines, err := choose(opts.cases)
	if err != nil {
		return err
	}
	lab, err := newLab(ctx, opts)
	if err != nil {
		return err
	}
	defer lab.close()

	results, failures := results{}, []error{}
	sides := lab.runnable(lines)
	// New servers have no WAL files to reuse, which would slow whichever side came first. A failure shows again in the rounds.
	if len(sides) > 0 {
		_, _ = lab.try(ctx, sides[0])
	}
	for round := range opts.rounds {
		for _, side := range sides {
			sample, err := lab.try(ctx, side)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			results[side.Name] = append(results[side.Name], sample)
			if err != nil {
				failures = append(failures, fmt.Errorf("%s: %w", side.Name, err))
				log.Printf("round %d: %s FAILED: %v", round+1, side.Name, err)
				continue
			}
			log.Printf("round %d: %s: %s", round+1, side.Name, sample)
		}
		slices.Reverse(sides) // So that no side always runs after the same other one.
	}
	fmt.Print(results.table(lines), "\n", lab.describe(ctx), "\n")
	return errors.Join(failures...)
}
