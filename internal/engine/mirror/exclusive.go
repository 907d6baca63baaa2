package mirror

import (
	"context"
	"slices"
)

// WithLiveTable runs work while neither the stream nor a job writes to a table's live table.
// The stream waits meanwhile, so work must be brief.
func (m *Mirror) WithLiveTable(ctx context.Context, id int32, work func() error) error {
	tables := m.all()
	t := tables[slices.IndexFunc(tables, func(t *table) bool { return t.record().ID == id })]
	return t.busy.do(ctx, func() error { return m.applying.do(ctx, work) })
}
