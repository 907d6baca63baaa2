//go:build unix

package main

import (
	"math/rand/v2"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/pgstow/pgstow/test/pgtest"
)

func TestSIGKILLAtRandomMomentsLosesNothing(t *testing.T) {
	p := plan{seed: rand.Uint64N(1e9), faults: 12, nodes: 1, only: []string{"kill"}, binary: pgtest.Binary(t)}
	if err := p.run(t.Context(), (*world).injectFaults); err != nil {
		t.Fatalf("with -nodes 1 -only kill -faults %d -seed %d: %v", p.faults, p.seed, err)
	}
}

func TestTheAuditAllowsOnlyWhatIsPromised(t *testing.T) {
	live, archived, deleted, wrong := version{"live", "x"}, version{"archived", "x"}, version{"deleted", "x"}, version{"archived", "y"}
	for name, c := range map[string]struct {
		entry
		source, archive []version
		allowed         bool
	}{
		"mirrored":                {source: []version{live}, archive: []version{live}, allowed: true},
		"archived":                {archive: []version{archived}, allowed: true},
		"deleted":                 {entry: entry{Deleted: true}, archive: []version{deleted}, allowed: true},
		"deleted in a gap":        {entry: entry{Deleted: true, InGap: true}, allowed: true},
		"lost":                    {},
		"lost by the application": {entry: entry{Deleted: true}},
		"altered":                 {archive: []version{wrong}},
		"doubled":                 {archive: []version{archived, archived}},
		"doubled in a gap":        {entry: entry{Deleted: true, InGap: true}, archive: []version{deleted, deleted}},
		"on both sides":           {source: []version{live}, archive: []version{live, archived}},
		"removed young":           {entry: entry{Young: true}, archive: []version{archived}},
	} {
		c.Body = "x"
		if _, allowed := c.fate(c.source, c.archive); allowed != c.allowed {
			t.Errorf("a row that is %s: allowed is %t", name, allowed)
		}
	}
}

func TestAStaleReadIsNotLinearizable(t *testing.T) {
	for read, legal := range map[int64]bool{7: true, 0: false} {
		c := client{history: []porcupine.Operation{
			{Input: access{anything, 7, false}, Call: 1, Return: 2}, {Input: access{read, nothing, false}, Call: 3, Return: 4},
		}}
		if err := c.check(); (err == nil) != legal {
			t.Errorf("reading %d after writing 7 gave %v", read, err)
		}
	}
}
