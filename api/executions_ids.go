package api

import (
	"context"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// Each archive database counts its executions from 1. So that one number names one execution, a
// source with an archive of its own adds its own multiple of idsAShelf. The sum stays exact in
// JavaScript for 900,000 such sources.
const idsAShelf = 10_000_000_000

// shelfNumbers are keyed by source, and never reused; the empty key holds the last one given.
const shelfNumbers = kv.Table[int64]("execution_shelf")

// shelf is where the executions of some sources are, and what the API adds to their ids.
type shelf struct {
	url     string
	base    int64
	sources []string
}

func (s *Server) shelves(ctx context.Context, known *catalog, sources []string) ([]shelf, error) {
	home := shelf{url: known.home}
	var shelves []shelf
	for _, source := range sources {
		url := known.sources[source].Archive
		if url == known.home {
			home.sources = append(home.sources, source)
			continue
		}
		number, err := s.shelfNumber(ctx, known.state, source)
		if err != nil {
			return nil, err
		}
		shelves = append(shelves, shelf{url, number * idsAShelf, []string{source}})
	}
	if len(home.sources) > 0 {
		shelves = append(shelves, home)
	}
	return shelves, nil
}

func (s *Server) shelfNumber(ctx context.Context, state *kv.State, source string) (number int64, err error) {
	if number, err = shelfNumbers.Lookup(state, source); number != 0 || err != nil {
		return number, err
	}
	err = s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		if number, err = shelfNumbers.Lookup(tx, source); number != 0 || err != nil {
			return err
		}
		number, err = shelfNumbers.Lookup(tx, "")
		number++
		shelfNumbers.Put(tx, "", number)
		shelfNumbers.Put(tx, source, number)
		return err
	})
	return number, err
}

// idBase is what the API adds to the ids of one source's executions.
func (s *Server) idBase(ctx context.Context, known *catalog, source string) (int64, error) {
	shelves, err := s.shelves(ctx, known, []string{source})
	if err != nil {
		return 0, err
	}
	return shelves[0].base, nil
}
