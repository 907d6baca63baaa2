package api

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/history/audit"
)

func (s *Server) auditRoutes() {
	route(s, op{id: "audit.list", method: http.MethodGet, path: "/audit", summary: "Who did and read what, newest first", need: admin}, s.listAudit)
	route(s, op{id: "audit.export", method: http.MethodGet, path: "/audit/export", summary: "Download the entries that match, oldest first",
		need: admin, audited: true, stream: true}, s.exportAudit)
	text := &huma.MediaType{Schema: &huma.Schema{Type: huma.TypeString}}
	s.huma.OpenAPI().Paths[prefix+"/audit/export"].Get.Responses["200"].Content = map[string]*huma.MediaType{mediaNDJSON: text, mediaCSV: text}
}

type auditQuery struct {
	page.Query
	audit.Search
}

func (s *Server) listAudit(ctx context.Context, _ *call, in *auditQuery) (*reply[list[audit.Entry]], error) {
	after, ok := in.After()
	if !ok {
		return nil, errCursor
	}
	before, err := strconv.ParseInt(cmp.Or(after, "0"), 10, 64)
	if err != nil {
		return nil, errCursor
	}
	entries, err := s.audit.List(ctx, in.Search, before, in.Limit+1)
	return firstPage(entries, in.Query, func(e audit.Entry) string { return strconv.FormatInt(e.ID, 10) }), err
}

type auditExportQuery struct {
	audit.Search
	Format string `query:"format" enum:"ndjson,csv" doc:"Default: ndjson, or csv if Accept asks for it"`
}

func (s *Server) exportAudit(ctx context.Context, c *call, in *auditExportQuery) (*huma.StreamResponse, error) {
	c.note("query", c.request.URL.RawQuery)
	// Listing flushes, and finds an archive that is down before the reply begins.
	newest, err := s.audit.List(ctx, in.Search, 0, 1)
	if err != nil {
		return nil, err
	}
	name, media, encode := "audit.ndjson", mediaNDJSON, audit.NDJSON
	if in.Format == "csv" || in.Format == "" && c.request.Header.Get("Accept") == mediaCSV {
		name, media, encode = "audit.csv", mediaCSV+"; charset=utf-8", audit.CSV
	}
	return &huma.StreamResponse{Body: func(huma.Context) {
		c.writer.Header().Set("Content-Type", media)
		c.writer.Header().Set("Content-Disposition", `attachment; filename="`+name+`"`)
		c.writer.WriteHeader(http.StatusOK)
		if err := s.audit.Export(ctx, in.Search, append(newest, audit.Entry{})[0].ID, encode(c.writer)); err != nil {
			c.note("error", s.explain(c, err).Detail)
			panic(http.ErrAbortHandler) // A cut connection, so that the client does not take the file for complete.
		}
	}}, nil
}

// pruneAudit deletes the entries that are older than audit.keep, if that is set.
func (s *Server) pruneAudit(ctx context.Context) {
	if s.options.Config.Audit.Keep == "" {
		return
	}
	keep := s.options.Config.Audit.Keep.Or("")
	s.every(min(time.Hour, max(time.Second, keep.Duration()/100)), "prune the audit log", func(ctx context.Context) error {
		if err := s.awaitAdmin(ctx); err != nil { // Until then the store may not name the archive.
			return err
		}
		before := keep.Before(time.Now().UTC())
		deleted, err := s.audit.Prune(ctx, before)
		if deleted > 0 {
			s.log.Info("pruned the audit log", "entries", deleted, "before", before)
		}
		return err
	})(ctx)
}
