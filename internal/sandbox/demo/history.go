package demo

import (
	"context"
	"fmt"
	"strings"
)

// pastSamples makes up the last day for the console's charts, as the shop's rows are made up: the source grows until
// pgstow starts, 18 hours ago, and works off the backlog in 10 hours. It ends at the real sizes.
const pastSamples = `
	DELETE FROM pgstow.samples;
	INSERT INTO pgstow.samples
	SELECT 'shop', t.name, date_trunc('minute', now()) - minutes * interval '1 minute',
	       total - moved, (total - moved) * t.row_bytes, moved, moved * t.row_bytes, 0, 0, 0
	FROM (VALUES %s) AS t (name, live, archived, row_bytes), generate_series(1, 1440, 5) AS minutes,
	     LATERAL (SELECT (t.live + t.archived) * (1 - minutes / 14400.0)) AS grown (total),
	     LATERAL (SELECT greatest(total - t.live, 0) * least(greatest((1080 - minutes) / 600.0, 0), 1)) AS backlog (moved)`

// AddHistory gives the console's charts a day to show. It follows Remove.
func (s *Shop) AddHistory(ctx context.Context) error {
	var tables []string
	for _, name := range []string{"orders", "order_items", "page_views"} {
		tables = append(tables, fmt.Sprintf(`('%s', (SELECT count(*) FROM shop.%[1]s WHERE _stow_state = 'live'), (SELECT count(*) FROM shop.%[1]s WHERE _stow_state <> 'live'),
			(SELECT avg(pg_column_size(r)) * 2 FROM shop.%[1]s AS r))`, name))
	}
	if _, err := s.Archive.Query(ctx, ArchiveDB, fmt.Sprintf(pastSamples, strings.Join(tables, ", "))); err != nil {
		return fmt.Errorf("make up the charts' history: %w", err)
	}
	return nil
}
