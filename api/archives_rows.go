package api

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/history/query"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

const (
	mediaJSON   = "application/json"
	mediaNDJSON = "application/x-ndjson"
	mediaCSV    = "text/csv"
)

// rowsRequest is for the OpenAPI document. Filters are named after columns, so reading parses the whole query itself.
type rowsRequest struct {
	Table  string `path:"table" maxLength:"800" doc:"source.schema.table, source.table, or a plain name that only one of your tables has"`
	Select string `query:"select" doc:"Columns, such as id,total"`
	Order  string `query:"order" doc:"Such as created_at.desc,id. Default: the key, or the age column when filtering on it"`
	Limit  string `query:"limit" doc:"Rows in a page, up to 10000. Default: 100 in JSON; every row in NDJSON and CSV"`
	Cursor string `query:"cursor" doc:"next_cursor, or the header Next-Cursor, of the page before"`
	Accept string `header:"Accept" doc:"application/json, application/x-ndjson or text/csv"`
}

func (s *Server) describeRows() {
	row := &huma.Schema{Type: huma.TypeObject, AdditionalProperties: true}
	s.huma.OpenAPI().Paths[prefix+"/archives/{table}"].Get.Responses["200"].Content = map[string]*huma.MediaType{
		mediaJSON: {Schema: &huma.Schema{Type: huma.TypeObject, Properties: map[string]*huma.Schema{
			"items": {Type: huma.TypeArray, Items: row}, "next_cursor": {Type: huma.TypeString},
		}}},
		mediaNDJSON: {Schema: row},
		mediaCSV:    {Schema: &huma.Schema{Type: huma.TypeString}},
	}
}

// negotiate picks the most wanted of the formats in an Accept header.
func negotiate(accept string) (string, error) {
	offered := map[string]string{
		"*/*": mediaJSON, "application/*": mediaJSON, mediaJSON: mediaJSON, "text/*": mediaCSV, mediaCSV: mediaCSV,
		mediaNDJSON: mediaNDJSON, "application/ndjson": mediaNDJSON, "application/jsonl": mediaNDJSON,
	}
	best, weight := "", 0.0
	for part := range strings.SplitSeq(cmp.Or(accept, "*/*"), ",") {
		media, params, _ := mime.ParseMediaType(part)
		q, _ := strconv.ParseFloat(cmp.Or(params["q"], "1"), 64)
		if strings.Contains(media, "*") {
			q *= 0.9999 // A type that is named wins a tie.
		}
		if offered[media] != "" && q > weight {
			best, weight = offered[media], q
		}
	}
	if best == "" {
		return "", refusal(http.StatusNotAcceptable, "Accept: ask for application/json, application/x-ndjson or text/csv")
	}
	return best, nil
}

// rowStream serves one read.
type rowStream struct {
	server *Server
	call   *call
	table  access.Table
	query  query.Query
	// endless is set when the reply runs on from page to page.
	endless bool
	page    query.Page
	served  int
	alerted bool
}

func (s *Server) readArchive(ctx context.Context, c *call, in *rowsRequest) (*huma.StreamResponse, error) {
	table, err := s.table(ctx, c, in.Table, access.Read)
	if err != nil {
		return nil, err
	}
	c.note("query", fmt.Sprintf("%.2000s", strings.ToValidUTF8(c.request.URL.RawQuery, "?")))
	media, err := negotiate(in.Accept)
	if err != nil {
		return nil, err
	}
	r := &rowStream{server: s, call: c, table: table}
	if r.query, err = s.query(ctx, table, c.Rights.Rows(table), c.request.URL.RawQuery); err != nil {
		return nil, err
	}
	if r.endless = media != mediaJSON && r.query.Limit == 0; r.endless {
		r.query.Limit = query.MaxLimit
	}
	if err := r.fetch(ctx); err != nil {
		return nil, err
	}
	return &huma.StreamResponse{Body: func(huma.Context) { r.send(ctx, media) }}, nil
}

// fetch reads the next page.
func (r *rowStream) fetch(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	db, err := r.server.archives.Of(ctx, r.table.Source)
	if err != nil {
		return err
	}
	if r.query, err = r.query.After(cmp.Or(r.page.Next, r.call.request.URL.Query().Get("cursor"))); err != nil {
		return err
	}
	if r.page, err = r.query.Page(ctx, db.Read, r.call.catalog.objectStore); err != nil {
		if p := expected(readProblem(err)); p != nil && p.Status >= http.StatusInternalServerError {
			r.server.log.Error("could not read the archive", "request_id", r.call.id, "table", r.table.String(), "error", err)
		}
		return readProblem(err)
	}
	r.served += len(r.page.Rows)
	r.call.note("rows", strconv.Itoa(r.served))
	if r.page.Alerting && !r.alerted {
		r.alerted = true
		r.server.rowAlert(r.call, r.table)
	}
	return nil
}

func (r *rowStream) send(ctx context.Context, media string) {
	header := r.call.writer.Header()
	header.Set("Content-Type", map[string]string{mediaJSON: media, mediaNDJSON: media, mediaCSV: media + "; charset=utf-8"}[media])
	header.Add("Vary", "Accept")
	if r.page.Next != "" && !r.endless {
		header.Set("Next-Cursor", r.page.Next)
		if next := r.call.request.URL.Query(); len(r.call.request.URL.RawQuery) < 2000 { // Proxies refuse long headers.
			next.Set("cursor", r.page.Next)
			header.Set("Link", fmt.Sprintf(`<%s?%s>; rel="next"`, r.call.request.URL.EscapedPath(), next.Encode()))
		}
	}
	r.call.writer.WriteHeader(http.StatusOK)
	out := bufio.NewWriterSize(r.call.writer, 32<<10)
	var err error
	if media == mediaJSON {
		r.sendJSON(out)
	} else {
		err = r.sendLines(ctx, out, media)
	}
	if err = errors.Join(err, out.Flush()); err != nil {
		r.call.note("error", "the reply was cut short")
		panic(http.ErrAbortHandler) // Ending normally would pass a part off as the whole.
	}
}

// sendJSON leaves errors to the writer, which keeps the first until it is flushed.
func (r *rowStream) sendJSON(out *bufio.Writer) {
	object := query.JSON(r.query.Columns)
	_, _ = out.WriteString(`{"items":[`)
	for i, row := range r.page.Rows {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		_, _ = out.Write(object(out.AvailableBuffer(), row))
	}
	fmt.Fprintf(out, "],\"next_cursor\":%q}\n", r.page.Next)
}

func (r *rowStream) sendLines(ctx context.Context, out io.Writer, media string) (err error) {
	var write func(parquetfile.Row) error
	if media == mediaCSV {
		write, err = query.CSV(out, r.query.Columns)
	} else {
		write = query.NDJSON(out, r.query.Columns)
	}
	for ; err == nil; err = r.fetch(ctx) {
		for _, row := range r.page.Rows {
			if err := write(row); err != nil {
				return err
			}
		}
		if !r.endless || r.page.Next == "" {
			return nil
		}
	}
	return err
}
