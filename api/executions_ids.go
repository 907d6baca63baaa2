package api

import (
	"context"

	"github.com/pgstow/pgstow/internal/control/kv"
)

// Each archive database counts its executions from 1. So that one number names one execution, a
// source with an archive of its own adds its own multiple of idsPerArchive. The sum stays exact in
// JavaScript for 900,000 such sources.
const idsPerArchive = 10_000_000_000

// rangeNumbers are keyed by source, and never reused; the empty key holds the last one given.
const rangeNumbers = kv.Table[int64]("execution_shelf")

// idRange is where the executions of some sources are, and what the API adds to their ids.
type idRange struct {
	url     string
	base    int64
	sources []string
}

func (s *Server) idRanges(ctx context.Context, known *catalog, sources []string) ([]idRange, error) {
	home := idRange{url: known.home}
	var ranges []idRange
	for _, source := range sources {
		url := known.sources[source].Archive
		if url == known.home {
			home.sources = append(home.sources, source)
			continue
		}
		number, err := s.rangeNumber(ctx, known.state, source)
		if err != nil {
			return nil, err
		}
		ranges = append(ranges, idRange{url, number * idsPerArchive, []string{source}})
	}
	if len(home.sources) > 0 {
		ranges = append(ranges, home)
	}
	return ranges, nil
}

func (s *Server) rangeNumber(ctx context.Context, state *kv.State, source string) (number int64, err error) {
	if number, err = rangeNumbers.Lookup(state, source); number != 0 || err != nil {
		return number, err
	}
	err = s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		if number, err = rangeNumbers.Lookup(tx, source); number != 0 || err != nil {
			return err
		}
		number, err = rangeNumbers.Lookup(tx, "")
		number++
		rangeNumbers.Put(tx, "", number)
		rangeNumbers.Put(tx, source, number)
		return err
	})
	return number, err
}

// idBase is what the API adds to the ids of one source's executions.
func (s *Server) idBase(ctx context.Context, known *catalog, source string) (int64, error) {
	ranges, err := s.idRanges(ctx, known, []string{source})
	if err != nil {
		return 0, err
	}
	return ranges[0].base, nil
}
