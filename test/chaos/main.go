//go:build unix

// Command chaos runs real pgstow processes between real PostgreSQL servers, under live writes and a
// seeded schedule of faults, and then accounts for every row.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"strings"
	"syscall"
)

func main() {
	var p plan
	flag.Uint64Var(&p.seed, "seed", rand.Uint64N(1e9), "decides the faults and the writes, though not their timing")
	flag.IntVar(&p.faults, "faults", len(faults), "how many faults to inject; each kind comes once before any comes again")
	flag.IntVar(&p.nodes, "nodes", 3, "the size of the cluster")
	flag.IntVar(&p.version, "pg", 0, "the major version of PostgreSQL (default: the one installed)")
	flag.StringVar(&p.binary, "pgstow", "", "a binary to use, instead of building one")
	only := flag.String("only", "", "a comma-separated list of the kinds of fault to use")
	mode := flag.String("mode", "faults", "faults; crashpoints, to die once at each named point; or sabotage, to test the checker")
	flag.Parse()
	p.only = strings.FieldsFunc(*only, func(r rune) bool { return r == ',' })
	log.SetFlags(log.Ltime | log.Lmicroseconds)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := runMode(ctx, *mode, p)
	stop()
	if err != nil {
		log.Fatalf("FAILED with -mode %s -seed %d -faults %d: %v", *mode, p.seed, p.faults, err)
	}
}

func runMode(ctx context.Context, mode string, p plan) error {
	log.Printf("mode %s, seed %d", mode, p.seed)
	switch mode {
	case "faults":
		return p.run(ctx, (*world).injectFaults)
	case "crashpoints":
		p.nodes, p.tag = 1, mode
		return p.run(ctx, (*world).tryCrashPoints)
	case "sabotage":
		p.nodes, p.tag, p.faults, p.only = 1, mode, 2, []string{"damage-mirror"}
		err := p.run(ctx, (*world).injectFaults)
		if lost, ok := errors.AsType[ledgerError](err); ok {
			log.Printf("the checker caught the build that skips verification: %s", lost[0])
			return nil
		}
		return errors.Join(errors.New("the checker did not catch the build that skips verification"), err)
	}
	return fmt.Errorf("there is no mode %q", mode)
}
