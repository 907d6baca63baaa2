package api

import (
	"context"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

func (s *Server) sourceRoutes() {
	const one = "/sources/{name}"
	route(s, op{id: "source.list", method: http.MethodGet, path: "/sources", summary: "List the sources that one may know of"}, listSources)
	route(s, op{id: "source.create", method: http.MethodPost, path: "/sources", summary: "Add a source that passes the preflight", need: admin, status: http.StatusCreated}, s.createSource)
	route(s, op{id: "source.get", method: http.MethodGet, path: one, summary: "Read a source"},
		func(_ context.Context, c *call, in *namePath) (*reply[sourceView], error) {
			source, err := c.source(in.Name)
			return item(c.viewSource(source)), err
		})
	route(s, op{id: "source.replace", method: http.MethodPut, path: one, summary: "Replace a source", need: admin}, s.updateSource)
	route(s, op{id: "source.update", method: http.MethodPatch, path: one, summary: "Change the given keys of a source", need: admin}, s.updateSource)
	route(s, op{id: "source.delete", method: http.MethodDelete, path: one, summary: "Delete a source with its policies, slot and publication; the archive stays", need: admin}, s.deleteSource)
	route(s, op{id: "source.accept", method: http.MethodPost, path: one + "/accept", summary: "Accept a restored or replaced database, so that removal goes on", need: admin}, s.acceptSource)
}

type sourceView struct {
	Name    string `json:"name"`
	Service string `json:"service"`
	URL     string `json:"url,omitempty" doc:"For an admin: its user, hosts and database, with no password or options"`
	Archive string `json:"archive,omitempty" doc:"Likewise, if it has an archive of its own"`
	Node    string `json:"node,omitempty"`
}

func (c *call) viewSource(source model.Source) sourceView {
	if !c.Rights.Admin() {
		return sourceView{Name: source.Name, Service: source.Service}
	}
	return sourceView{source.Name, source.Service, redactedURL(source.URL), redactedURL(source.Archive), source.Node}
}

// redactedURL is built from the harmless parts of a connection string, rather than by cutting out the secret ones.
func redactedURL(connection string) string {
	if connection == "" {
		return ""
	}
	config, err := pg.Plain(connection)
	if err != nil {
		return "(unreadable)"
	}
	conn := config.ConnConfig
	hosts := []string{net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port)))}
	for _, other := range conn.Fallbacks {
		hosts = append(hosts, net.JoinHostPort(other.Host, strconv.Itoa(int(other.Port))))
	}
	shown := url.URL{Scheme: "postgres", User: url.User(conn.User), Host: strings.Join(slices.Compact(hosts), ","), Path: "/" + conn.Database}
	return shown.String()
}

// source reads a source that the caller may know of, as it is stored.
func (c *call) source(name string) (model.Source, error) {
	if _, ok := c.catalog.sources[name]; !ok || !c.Rights.Can(access.See, access.Table{Source: name}) {
		return model.Source{}, c.absent("source")
	}
	stored, err := registry.GetSource(c.catalog.state, name)
	return stored.Source, err
}

func listSources(_ context.Context, c *call, in *page.Query) (*reply[list[sourceView]], error) {
	var views []sourceView
	for _, name := range c.catalog.sourcesFor(c.Rights) {
		source, err := c.source(name)
		if err != nil {
			return nil, err
		}
		views = append(views, c.viewSource(source))
	}
	return pageOf(views, *in, func(v sourceView) string { return v.Name })
}

type sourceRequest struct {
	Name    string  `json:"name,omitempty" maxLength:"63"`
	URL     *string `json:"url,omitempty" maxLength:"4096" doc:"URL or keyword form. Sending back what GET shows keeps the stored one"`
	Service *string `json:"service,omitempty" maxLength:"63"`
	Archive *string `json:"archive,omitempty" maxLength:"4096" doc:"Default: the top-level archive"`
	Node    *string `json:"node,omitempty" maxLength:"63"`
}

// over lays the request over base. old is the source as stored, whose secrets a client cannot send back.
func (r sourceRequest) over(base, old model.Source) model.Source {
	for field, given := range map[*string]*string{&base.URL: r.URL, &base.Service: r.Service, &base.Archive: r.Archive, &base.Node: r.Node} {
		if given != nil {
			*field = strings.TrimSpace(*given) // A blank connection string would mean the PG* variables.
		}
	}
	if base.URL == redactedURL(old.URL) {
		base.URL = old.URL
	}
	if base.Archive == redactedURL(old.Archive) {
		base.Archive = old.Archive
	}
	return base
}

func (s *Server) createSource(ctx context.Context, c *call, in *body[sourceRequest]) (*created[sourceView], error) {
	source := in.Body.over(model.Source{Name: in.Body.Name}, model.Source{})
	c.target += "/" + source.Name
	err := s.saveSource(ctx, c, source, true, func(tx *kv.Tx) error {
		if _, err := registry.GetSource(tx, source.Name); err == nil {
			return conflict("there is already a source named " + source.Name)
		}
		return registry.PutSource(tx, source)
	})
	return createdAt("/sources/"+source.Name, c.viewSource(source)), err
}

func (s *Server) updateSource(ctx context.Context, c *call, in *named[sourceRequest]) (*reply[sourceView], error) {
	old, err := c.source(in.Name)
	if err != nil {
		return nil, err
	}
	if err := sameName(in.Name, in.Body.Name); err != nil {
		return nil, err
	}
	base := old
	if c.request.Method == http.MethodPut {
		base = model.Source{Name: in.Name}
	}
	source := in.Body.over(base, old)
	err = s.saveSource(ctx, c, source, source.URL != old.URL || source.Archive != old.Archive, func(tx *kv.Tx) error {
		now, err := registry.GetSource(tx, in.Name)
		switch {
		case err != nil:
			return err
		case now.Source != old:
			return raced(c)
		}
		if err := unchanged(c, c.viewSource(old)); err != nil {
			return err
		}
		return registry.PutSource(tx, source)
	})
	return item(c.viewSource(source)), err
}

// saveSource rehearses a change, runs the preflight on its outcome if a database differs, and commits it.
func (s *Server) saveSource(ctx context.Context, c *call, source model.Source, moved bool, change func(*kv.Tx) error) error {
	rehearsal := c.catalog.state.Begin()
	if err := change(rehearsal); err != nil {
		return err
	}
	for field, connection := range map[string]string{"url": source.URL, "archive": source.Archive} {
		if _, err := pg.Plain(connection); moved && connection != "" && err != nil {
			return invalid(field, err.Error())
		}
	}
	spec, err := registry.Spec(rehearsal, source.Name)
	if err != nil {
		return err
	}
	c.note("url", redactedURL(source.URL))
	c.note("service", source.Service)
	if moved {
		if _, err := preflight(ctx, c, spec, ""); err != nil {
			return err
		}
	}
	return s.store.Update(ctx, change)
}
