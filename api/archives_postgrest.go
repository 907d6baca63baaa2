package api

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/go-chi/chi/v5"
	"github.com/rs/cors"

	"github.com/pgstow/pgstow/internal/auth/access"
)

const restPrefix = "/rest/v1/"

func (s *Server) postgRESTRoutes() {
	route(s, op{id: "archive.rest", method: http.MethodGet, path: restPrefix + "{table}", root: true, audited: true, stream: true,
		summary: "Read rows that have left the source, with PostgREST's replies, for its client libraries"}, s.readAsPostgREST)
	operation := s.describeRows(restPrefix+"{table}", func(rows *huma.Schema) *huma.Schema { return rows })
	operation.Parameters = append(operation.Parameters, &huma.Param{Name: "Accept-Profile", In: "header", Schema: &huma.Schema{Type: huma.TypeString},
		Description: "The table's schema on the source, or that of its view in the archive"})
	operation.Responses["default"] = &huma.Response{Description: "PostgREST's error", Content: map[string]*huma.MediaType{
		mediaJSON: {Schema: s.huma.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[restError](), true, "")},
	}}
}

func (s *Server) readAsPostgREST(ctx context.Context, c *call, in *rowsRequest) (*huma.StreamResponse, error) {
	table, err := s.restTable(ctx, c, in.Table, c.request.Header.Get("Accept-Profile"))
	if err != nil {
		return nil, err
	}
	return (&rowStream{server: s, call: c, table: table, postgREST: true}).open(ctx)
}

// restTable takes a name exactly as it is, within a profile if there is one. Failing that, it reads the name as other routes do.
func (s *Server) restTable(ctx context.Context, c *call, name, profile string) (access.Table, error) {
	tables, down := s.tablesOf(ctx, c.catalog, c.catalog.sourcesFor(c.Rights))
	tables = slices.DeleteFunc(visible(c, tables), func(t access.Table) bool {
		viewSchema := strings.TrimSuffix(t.Source+"__"+t.Name.Schema, "__public")
		return profile != "" && profile != t.Name.Schema && profile != viewSchema
	})
	named := slices.DeleteFunc(slices.Clone(tables), func(t access.Table) bool { return t.Name.Name != name })
	if len(named) == 1 {
		return s.table(ctx, c, named[0].String(), access.Read)
	}
	table, err := choose(c, name, tables, access.Read)
	if err != nil {
		return table, cmp.Or(down, err)
	}
	return s.table(ctx, c, table.String(), access.Read)
}

// forClientLibraries gives the routes that read rows what PostgREST's clients expect: HEAD, CORS for the
// configured origins and, under /rest/v1, PostgREST's errors.
func (s *Server) forClientLibraries(next http.Handler) http.Handler {
	var reads http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead {
			chi.RouteContext(r.Context()).RouteMethod = http.MethodGet
		}
		table, rest := strings.CutPrefix(r.URL.EscapedPath(), restPrefix)
		if !rest {
			next.ServeHTTP(w, r)
			return
		}
		c := callOf(r.Context())
		c.writer.ResponseWriter = &restWriter{ResponseWriter: c.writer.ResponseWriter}
		if table == "" || strings.Contains(table, "/") {
			s.noRoute(w, r)
			return
		}
		next.ServeHTTP(w, r)
	})
	if origins := s.options.Config.CORS.Origins; len(origins) > 0 {
		// A token is sent by the page's own script, so no cookies are admitted.
		reads = cors.New(cors.Options{
			AllowedOrigins: origins, AllowedMethods: []string{http.MethodGet, http.MethodHead}, AllowedHeaders: []string{"*"}, MaxAge: 3600,
			ExposedHeaders: []string{"Content-Range", "Next-Cursor", "Link", "Retry-After", "X-Request-Id"},
		}).Handler(reads)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if path := r.URL.Path + "/"; strings.HasPrefix(path, restPrefix) || strings.HasPrefix(path, prefix+"/archives/") {
			reads.ServeHTTP(w, r)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// restError is PostgREST's error body.
type restError struct {
	Code    string  `json:"code" doc:"PostgREST's code, or PostgreSQL's"`
	Message string  `json:"message"`
	Details *string `json:"details"`
	Hint    *string `json:"hint"`
}

// restCodes has the code for a status, where the handler has named none.
var restCodes = map[int]string{
	http.StatusBadRequest: "PGRST100", http.StatusUnauthorized: "PGRST301", http.StatusForbidden: "42501", http.StatusNotFound: "PGRST205",
	http.StatusMethodNotAllowed: "PGRST117", http.StatusNotAcceptable: "PGRST107", http.StatusRequestedRangeNotSatisfiable: "PGRST103",
	http.StatusServiceUnavailable: "PGRST000",
}

// restWriter turns a problem document, wherever it comes from, into PostgREST's error. Each is written in one piece.
type restWriter struct {
	http.ResponseWriter
	fault  restError
	failed bool
}

// describeFault sets the code and the details of the error that a request under /rest/v1 is about to get.
func describeFault(c *call, code, details string) {
	if w, ok := c.writer.ResponseWriter.(*restWriter); ok {
		if w.fault.Code = code; details != "" {
			w.fault.Details = &details
		}
	}
}

func (w *restWriter) WriteHeader(status int) {
	if w.failed = status >= http.StatusBadRequest; w.failed {
		if status == http.StatusUnprocessableEntity {
			status = http.StatusBadRequest
		}
		w.fault.Code = cmp.Or(w.fault.Code, restCodes[status], "PGRSTX00")
		w.Header().Set("Content-Type", mediaJSON)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *restWriter) Write(data []byte) (int, error) {
	var p huma.ErrorModel
	if !w.failed || json.Unmarshal(data, &p) != nil {
		return w.ResponseWriter.Write(data)
	}
	w.fault.Message = cmp.Or(p.Detail, p.Title)
	return len(data), json.NewEncoder(w.ResponseWriter).Encode(w.fault)
}

// Unwrap lets http.ResponseController reach the connection.
func (w *restWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
