package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/history/exports"
)

const (
	exportLifetime    model.Age = "7d"
	maxExportLifetime           = 30 * 24 * time.Hour
)

func (s *Server) exportRoutes() {
	const one = "/exports/{id}"
	route(s, op{id: "export.list", method: http.MethodGet, path: "/exports", summary: "List your exports, and those shared with you"}, s.listExports)
	route(s, op{id: "export.create", method: http.MethodPost, path: "/exports", summary: "Start an export", status: http.StatusAccepted}, s.createExport)
	route(s, op{id: "export.get", method: http.MethodGet, path: one, summary: "Follow an export"}, s.getExport)
	route(s, op{id: "export.update", method: http.MethodPatch, path: one, summary: "Allow or end the sharing of your export"}, s.updateExport)
	route(s, op{id: "export.delete", method: http.MethodDelete, path: one, summary: "Delete your export"}, s.deleteExport)
	route(s, op{id: "export.download", method: http.MethodGet, path: one + "/download", summary: "Download an export, or a Range of it", audited: true, stream: true}, s.downloadExport)
	route(s, op{id: "share.list", method: http.MethodGet, path: one + "/shares", summary: "List whom your export is shared with"}, s.listShares)
	route(s, op{id: "share.create", method: http.MethodPost, path: one + "/shares", summary: "Share your export", status: http.StatusCreated}, s.createShare)
	route(s, op{id: "share.get", method: http.MethodGet, path: one + "/shares/{email}", summary: "Read a share"}, s.getShare)
	route(s, op{id: "share.put", method: http.MethodPut, path: one + "/shares/{email}", summary: "Share your export, if it is not shared already"}, s.putShare)
	route(s, op{id: "share.delete", method: http.MethodDelete, path: one + "/shares/{email}", summary: "End a share"}, s.deleteShare)
	route(s, op{id: "export.access", method: http.MethodGet, path: one + "/access", summary: "Ask whether someone may download an export"}, s.exportAccess)
	s.userDeleted = append(s.userDeleted, func(ctx context.Context, user accounts.User) error {
		if url, err := s.archiveURL(ctx, ""); url == "" {
			return err
		}
		db, err := s.archives.Home(ctx)
		if err != nil {
			return err
		}
		return exports.Forget(ctx, db.Write, user.ID)
	})
}

type exportView struct {
	ID         string       `json:"id"`
	Owner      string       `json:"owner"`
	Table      string       `json:"table"`
	Format     string       `json:"format"`
	Filter     string       `json:"filter"`
	Status     model.Status `json:"status" enum:"queued,running,succeeded,failed"`
	Error      string       `json:"error"`
	URL        string       `json:"url" doc:"Where to download it, once it has succeeded"`
	Rows       int64        `json:"rows"`
	SHA256     string       `json:"sha256"`
	Length     int64        `json:"length"`
	Private    bool         `json:"private" doc:"A private export cannot be shared"`
	CreatedAt  time.Time    `json:"created_at"`
	FinishedAt *time.Time   `json:"finished_at"`
	ExpiresAt  time.Time    `json:"expires_at"`
}

func viewExport(e exports.Export) exportView {
	return exportView{e.ID, e.Owner, e.Table.String(), e.Format, e.Filter, e.Status, e.Error, prefix + "/exports/" + e.ID + "/download",
		e.Rows, e.SHA256, e.Length, e.Private, e.CreatedAt, e.FinishedAt, e.ExpiresAt}
}

type exportRequest struct {
	Table     string       `json:"table" maxLength:"800"`
	Format    string       `json:"format,omitempty" enum:"csv,ndjson,parquet" doc:"Default: csv"`
	Filter    exportFilter `json:"filter,omitempty"`
	Private   *bool        `json:"private,omitempty" doc:"Default: true"`
	ExpiresIn model.Age    `json:"expires_in,omitempty" doc:"Up to 30d. Default: 7d"`
}

func (s *Server) createExport(ctx context.Context, c *call, in *body[exportRequest]) (*created[exportView], error) {
	table, err := s.table(ctx, c, in.Body.Table, access.Read)
	if err != nil {
		return nil, err
	}
	span, err := cmp.Or(in.Body.ExpiresIn, exportLifetime).Span()
	if err != nil || span.Duration() <= 0 || span.Duration() > maxExportLifetime {
		return nil, invalid("expires_in", "write an age of up to 30d, such as 12h or 7d")
	}
	e := exports.Export{OwnerID: c.User.ID, Owner: c.User.Username, Table: table, Rules: c.Rights.Rows(table),
		Format: cmp.Or(in.Body.Format, exports.CSV), Filter: string(in.Body.Filter), Private: *cmp.Or(in.Body.Private, new(true))}
	if err := s.checkExport(ctx, e); err != nil {
		return nil, err
	}
	home, err := s.archives.Home(ctx)
	if err != nil {
		return nil, err
	}
	if e, err = exports.Create(ctx, home.Write, e, span.Duration()); errors.Is(err, exports.ErrTooMany) {
		return nil, conflict(err.Error())
	} else if err != nil {
		return nil, err
	}
	c.note("export", e.ID)
	c.note("query", e.Filter)
	select {
	case s.exportQueued <- struct{}{}:
	default:
	}
	return createdAt("/exports/"+e.ID, viewExport(e)), nil
}

// checkExport refuses now a filter that would fail in the background.
func (s *Server) checkExport(ctx context.Context, e exports.Export) error {
	q, err := s.query(ctx, e.Table, e.Rules, e.Filter)
	if err != nil {
		return err
	}
	db, err := s.archives.Of(ctx, e.Table.Source)
	if err != nil {
		return err
	}
	return readProblem(q.Check(ctx, db.Read))
}

type exportListQuery struct {
	page.Query
	Table string `query:"table" maxLength:"800" doc:"Only the exports of this table"`
}

func (s *Server) listExports(ctx context.Context, c *call, in *exportListQuery) (*reply[list[exportView]], error) {
	after, ok := in.After()
	if !ok {
		return nil, errCursor
	}
	home, err := s.archives.Home(ctx)
	if err != nil {
		return nil, err
	}
	all, err := exports.List(ctx, home.Write, c.User.ID, c.Rights.Admin())
	if err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(e exports.Export) bool { return !c.knowsOf(e) })
	if in.Table != "" {
		// A share may be of a table that the caller has no role for.
		readable, _ := s.readable(ctx, c)
		table, err := findAmong(c, in.Table, append(readable, each(all, func(e exports.Export) access.Table { return e.Table })...), access.Read)
		if err != nil {
			return nil, err
		}
		all = slices.DeleteFunc(all, func(e exports.Export) bool { return e.Table != table })
	}
	all = slices.DeleteFunc(all, func(e exports.Export) bool { return after != "" && e.ID >= after })
	return firstPage(each(all, viewExport), in.Query, func(v exportView) string { return v.ID }), nil
}

type exportPath struct {
	ID string `path:"id" maxLength:"100"`
}

func (s *Server) getExport(ctx context.Context, c *call, in *exportPath) (*reply[exportView], error) {
	e, _, err := s.export(ctx, c, in.ID)
	return item(viewExport(e)), err
}

type exportChange struct {
	ID   string `path:"id" maxLength:"100"`
	Body struct {
		Private bool `json:"private" doc:"Making it private ends its shares"`
	}
}

func (s *Server) updateExport(ctx context.Context, c *call, in *exportChange) (*reply[exportView], error) {
	e, db, err := s.ownExport(ctx, c, in.ID)
	if err = cmp.Or(err, unchanged(c, viewExport(e))); err != nil {
		return nil, err
	}
	if e, err = exports.SetPrivate(ctx, db, e.ID, in.Body.Private); errors.Is(err, exports.ErrNotFound) {
		return nil, errNoExport
	}
	return item(viewExport(e)), err
}

func (s *Server) deleteExport(ctx context.Context, c *call, in *exportPath) (*nothing, error) {
	e, db, err := s.ownExport(ctx, c, in.ID)
	if err = cmp.Or(err, unchanged(c, viewExport(e))); err != nil {
		return nil, err
	}
	return nil, exports.Delete(ctx, db, e.ID)
}
