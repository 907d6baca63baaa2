package api

import (
	"context"
	"errors"
	"mime"
	"net/http"
	"regexp"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/exports"
)

// Exports queued on another node, or left by one that died, are noticed this often.
const exportPoll = 5 * time.Second

var (
	errOutgrown = denied("the export may hold rows that your roles no longer allow: make a new one")
	exportMedia = map[string]string{exports.CSV: mediaCSV + "; charset=utf-8", exports.NDJSON: mediaNDJSON, exports.Parquet: "application/vnd.apache.parquet"}
)

func (s *Server) makeExports(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.exportQueued:
		case <-time.After(exportPoll):
		}
		if err := s.drainExports(ctx); err != nil && !unreachable(err) && ctx.Err() == nil { // An archive that is down has its own alert.
			s.log.Warn("could not make exports", "error", err)
		}
	}
}

func (s *Server) drainExports(ctx context.Context) error {
	home, err := s.archives.Home(ctx)
	if err != nil {
		return err
	}
	return exports.Maker{DB: home.Write, Find: s.exportOrigin, Explain: s.exportFailure}.Drain(ctx)
}

func (s *Server) exportOrigin(ctx context.Context, e exports.Export) (exports.Origin, error) {
	known, err := s.current(ctx)
	if err != nil {
		return exports.Origin{}, err
	}
	q, err := s.query(ctx, e.Table, e.Rules, e.Filter)
	return exports.Origin{Query: q, ArchiveURL: known.sources[e.Table.Source].Archive, Store: known.objectStore}, err
}

func (s *Server) exportFailure(e exports.Export, err error) string {
	s.log.Error("export failed", "export", e.ID, "table", e.Table.String(), "error", err)
	if p := expected(readProblem(err)); p != nil {
		return p.Detail
	}
	if errors.Is(err, exports.ErrTooLarge) {
		return exports.ErrTooLarge.Error()
	}
	return "the server's log has the cause under export " + e.ID
}

func (s *Server) downloadExport(ctx context.Context, c *call, in *exportPath) (*huma.StreamResponse, error) {
	e, db, err := s.export(ctx, c, in.ID)
	switch {
	case err != nil:
		return nil, err
	case !c.catalog.mayDownload(c.User, e):
		return nil, errOutgrown
	case e.Status == model.Failed:
		return nil, conflict("the export failed: " + e.Error)
	case e.Status != model.Succeeded:
		return nil, refusal(http.StatusConflict, "the export is not finished yet").retryAfter(time.Second)
	case e.Alerting:
		s.rowAlert(c, e.Table)
	}
	c.note("table", e.Table.String())
	c.note("rows", strconv.FormatInt(e.Rows, 10))
	return &huma.StreamResponse{Body: func(huma.Context) {
		header := c.writer.Header()
		header.Set("Content-Type", exportMedia[e.Format])
		header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": fileName(e)}))
		header.Set("ETag", `"`+e.SHA256+`"`)
		http.ServeContent(&rangeWriter{ResponseWriter: c.writer}, c.request, "", *e.FinishedAt, exports.Content(ctx, db, e))
	}}, nil
}

// rangeWriter turns the plain-text refusals of http.ServeContent into problem documents.
type rangeWriter struct {
	http.ResponseWriter
	refused bool
}

func (w *rangeWriter) WriteHeader(status int) {
	if w.refused = status >= http.StatusBadRequest; w.refused {
		w.Header().Del("Content-Disposition")
		refusal(status, "Range or If-Match does not fit this export: see its length and sha256").write(w.ResponseWriter)
		return
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *rangeWriter) Write(content []byte) (int, error) {
	if w.refused {
		return len(content), nil
	}
	return w.ResponseWriter.Write(content)
}

var unsafeInFileName = regexp.MustCompile(`[^\pL\pN_-]+`)

func fileName(e exports.Export) string {
	return unsafeInFileName.ReplaceAllString(e.Table.Name.Name, "_") + e.CreatedAt.UTC().Format("-20060102-150405.") + e.Format
}
