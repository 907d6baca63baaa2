package replication

import (
	"context"
	"fmt"
	"time"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// LastCommit decodes again the WAL between the slot's position and until, and returns the commit position of the last
// transaction there that changed one of some tables, or zero. A transaction that commits at expected counts
// whichever table it changed. The slot does not move.
func (s *Source) LastCommit(ctx context.Context, until uint64, tables map[uint32]bool, expected uint64) (uint64, error) {
	if err := s.evict(ctx); err != nil {
		return 0, err
	}
	finder := &commitFinder{until: until, expected: expected, tables: tables}
	// No conversion is asked for, since the values are not read.
	st := &stream{Source: s, unconverted: true, decoder: decoder{prefix: s.Name, out: finder, relations: map[uint32]*change.Relation{}}}
	w, err := st.startWalsender(ctx, func() uint64 { return 0 })
	if err != nil {
		return 0, err
	}
	defer pg.Close(w.conn)
	w.wantsPosition = true
	if err := w.receiveUntil(ctx, func() bool { return st.position >= until || st.template.LSN >= until }); err != nil {
		return 0, fmt.Errorf("check the source's WAL against the archive: %w", err)
	}
	return finder.last, nil
}

type commitFinder struct {
	until, expected, last uint64
	tables                map[uint32]bool
}

func (f *commitFinder) add(c change.Change) error {
	if c.LSN < f.until && (f.tables[c.Relation.OID] || c.LSN == f.expected) {
		f.last = c.LSN
	}
	return nil
}

func (f *commitFinder) commit(uint64, time.Time, bool) error { return nil }
