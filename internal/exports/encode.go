package exports

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/pgstow/pgstow/internal/columnar"
	"github.com/pgstow/pgstow/internal/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/reading"
)

// Origin is where an export's rows come from.
type Origin struct {
	Query      reading.Query
	ArchiveURL string
	Store      *model.ObjectStore
}

// encode writes the rows in a format, counting them as it goes. It has a connection of its own, since
// it outlasts any statement of the read pool.
func (o Origin) encode(ctx context.Context, format string, out io.Writer, rows *atomic.Int64) (alerting bool, err error) {
	conn, err := pg.Connect(ctx, o.ArchiveURL, pg.Settings{"lock_timeout": "1min"})
	if err != nil {
		return false, err
	}
	defer pg.Close(conn)
	var write func(columnar.Row) error
	var parquet *columnar.Writer
	switch format {
	case CSV:
		if write, err = reading.CSV(out, o.Query.Columns); err != nil {
			return false, err
		}
	case NDJSON:
		write = reading.NDJSON(out, o.Query.Columns)
	default:
		parquet = columnar.NewWriter(out, o.describe())
		write = parquet.Write
	}
	alerting, err = o.Query.All(ctx, conn, o.Store, func(row columnar.Row) error {
		rows.Add(1)
		return write(row)
	})
	if parquet != nil && err == nil {
		_, err = parquet.Close()
	}
	return alerting, err
}

func (o Origin) describe() columnar.Description {
	d := columnar.Description{Source: o.Query.Table.Source, Table: o.Query.Table.Name.String()}
	for _, c := range o.Query.Columns {
		d.Columns = append(d.Columns, columnar.ColumnOf(c))
	}
	return d
}
