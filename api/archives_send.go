package api

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

func (r *rowStream) send(ctx context.Context) {
	r.call.writer.WriteHeader(r.setHeaders(r.call.writer.Header()))
	if r.call.request.Method == http.MethodHead {
		return
	}
	out := bufio.NewWriterSize(r.call.writer, 32<<10)
	var err error
	switch {
	case r.media == mediaObject:
		_, err = out.Write(r.query.JSON()(nil, r.page.Rows[0]))
	case r.media == mediaJSON && r.postgREST:
		r.sendArray(out)
	case r.media == mediaJSON:
		_, _ = out.WriteString(`{"items":`) // The writer keeps its first error until it is flushed.
		r.sendArray(out)
		fmt.Fprintf(out, ",\"next_cursor\":%q}\n", r.page.Next)
	default:
		err = r.sendLines(ctx, out)
	}
	if err = errors.Join(err, out.Flush()); err != nil {
		r.call.note("error", "the reply was cut short")
		panic(http.ErrAbortHandler) // Ending normally would pass a part off as the whole.
	}
}

// setHeaders also gives the status: as in PostgREST, 206 if the rows were counted and the reply has only some.
func (r *rowStream) setHeaders(header http.Header) int {
	header.Set("Content-Type", r.media)
	if r.media == mediaCSV {
		header.Set("Content-Type", r.media+"; charset=utf-8")
	}
	header.Add("Vary", "Accept")
	first, goesOn := r.query.Offset, r.endless && r.page.Next != ""
	if goesOn || r.cursor() != "" {
		first = -1
	}
	header.Set("Content-Range", contentRange(first, len(r.page.Rows), r.total))
	if r.page.Next != "" && !r.endless {
		header.Set("Next-Cursor", r.page.Next)
		if next := r.call.request.URL.Query(); len(r.call.request.URL.RawQuery) < 2000 { // Proxies refuse long headers.
			next.Set("cursor", r.page.Next)
			if r.query.Offset > 0 {
				next.Del("offset")
			}
			header.Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, r.call.request.URL.EscapedPath(), next.Encode()))
		}
	}
	if !goesOn && int64(len(r.page.Rows)) < r.total {
		return http.StatusPartialContent
	}
	return http.StatusOK
}

// sendArray leaves errors to the writer, which keeps the first until it is flushed.
func (r *rowStream) sendArray(out *bufio.Writer) {
	object := r.query.JSON()
	_ = out.WriteByte('[')
	for i, row := range r.page.Rows {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		_, _ = out.Write(object(out.AvailableBuffer(), row))
	}
	_ = out.WriteByte(']')
}

func (r *rowStream) sendLines(ctx context.Context, out io.Writer) error {
	write, err := r.lineWriter(out)
	if err != nil {
		return err
	}
	for {
		for _, row := range r.page.Rows {
			if err := write(row); err != nil {
				return err
			}
		}
		if !r.endless || r.page.Next == "" {
			return nil
		}
		if err := r.fetch(ctx); err != nil {
			return err
		}
		r.recordPage()
	}
}

func (r *rowStream) lineWriter(out io.Writer) (func(parquetfile.Row) error, error) {
	if r.media == mediaCSV {
		return query.CSV(out, r.query.Columns)
	}
	return query.NDJSON(out, r.query.Columns), nil
}
