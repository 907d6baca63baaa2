package exports

import (
	"context"
	"io"
	"sync/atomic"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// Origin is where an export's rows come from.
type Origin struct {
	Query      query.Query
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
	var write func(parquetfile.Row) error
	var parquet *parquetfile.Writer
	switch format {
	case CSV:
		if write, err = query.CSV(out, o.Query.Columns); err != nil {
			return false, err
		}
	case NDJSON:
		write = query.NDJSON(out, o.Query.Columns)
	default:
		parquet = parquetfile.NewWriter(out, o.describe())
		write = parquet.Write
	}
	alerting, err = o.Query.All(ctx, conn, o.Store, func(row parquetfile.Row) error {
		rows.Add(1)
		return write(row)
	})
	if err != nil || parquet == nil {
		return alerting, err
	}
	_, err = parquet.Close()
	return alerting, err
}

func (o Origin) describe() parquetfile.Description {
	d := parquetfile.Description{Source: o.Query.Table.Source, Table: o.Query.Table.Name.String()}
	for _, c := range o.Query.Columns {
		d.Columns = append(d.Columns, parquetfile.ColumnOf(c))
	}
	return d
}
