package api

import (
	"cmp"
	"context"
	"net/http"
	"slices"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/control/registry"
	"github.com/pgstow/pgstow/internal/core/model"
)

func (s *Server) serviceRoutes() {
	const one = "/services/{name}"
	route(s, op{id: "service.list", method: http.MethodGet, path: "/services", summary: "List the services that one may know of"},
		func(_ context.Context, c *call, in *page.Query) (*reply[list[serviceView]], error) {
			views, err := c.services()
			if err != nil {
				return nil, err
			}
			return pageOf(views, *in, func(v serviceView) string { return v.Name })
		})
	route(s, op{id: "service.create", method: http.MethodPost, path: "/services", summary: "Add a service", need: admin, status: http.StatusCreated}, s.createService)
	route(s, op{id: "service.get", method: http.MethodGet, path: one, summary: "Read a service"},
		func(_ context.Context, c *call, in *namePath) (*reply[serviceView], error) {
			view, err := c.service(in.Name)
			return item(view), err
		})
	route(s, op{id: "service.replace", method: http.MethodPut, path: one, summary: "Replace a service", need: admin}, s.updateService)
	route(s, op{id: "service.update", method: http.MethodPatch, path: one, summary: "Change the given keys of a service", need: admin}, s.updateService)
	route(s, op{id: "service.delete", method: http.MethodDelete, path: one, summary: "Delete a service that has no sources, and every grant of it", need: admin}, s.deleteService)
}

type serviceView struct {
	Name        string   `json:"name"`
	Description string   `json:"description"`
	Sources     []string `json:"sources"`
	OnThreat    string   `json:"on_threat" enum:"alert,lock"`
}

type serviceRequest struct {
	Name        string   `json:"name,omitempty" maxLength:"63"`
	Description *string  `json:"description,omitempty" maxLength:"1000"`
	OnThreat    string   `json:"on_threat,omitempty" enum:"alert,lock" doc:"lock also deactivates an account that trips an alert rule. Default: alert"`
	Sources     []string `json:"sources,omitempty" readOnly:"true" doc:"Ignored: each source names its service"`
}

func (r serviceRequest) over(c *call, service registry.Service) registry.Service {
	service.Description, service.OnThreat = *cmp.Or(r.Description, &service.Description), cmp.Or(r.OnThreat, service.OnThreat)
	if r.OnThreat != "" {
		c.note("on_threat", r.OnThreat)
	}
	return service
}

func (c *call) viewService(service registry.Service) serviceView {
	sources := slices.DeleteFunc(c.catalog.sourcesFor(c.Rights), func(name string) bool { return c.catalog.services[name] != service.Name })
	return serviceView{service.Name, service.Description, append([]string{}, sources...), cmp.Or(service.OnThreat, registry.ThreatAlert)}
}

func (c *call) services() ([]serviceView, error) {
	all, err := registry.Services.List(c.catalog.state, "")
	grants := c.Rights.Grants()
	var views []serviceView
	for _, service := range all {
		view := c.viewService(service.Value)
		if c.Rights.Admin() || len(view.Sources) > 0 || slices.Contains(grants, access.ServicePrefix+view.Name) {
			views = append(views, view)
		}
	}
	return views, err
}

func (c *call) service(name string) (serviceView, error) {
	views, err := c.services()
	if err != nil {
		return serviceView{}, err
	}
	if i := slices.IndexFunc(views, func(v serviceView) bool { return v.Name == name }); i >= 0 {
		return views[i], nil
	}
	return serviceView{}, c.absent("service")
}

// absent answers for a thing that is not there, or that the caller may not know of.
func (c *call) absent(what string) error {
	if c.Rights.Admin() {
		return notFound("there is no such " + what)
	}
	return hidden(c, notFound("there is no such "+what+" among those that your roles give you"))
}

func (s *Server) createService(ctx context.Context, c *call, in *body[serviceRequest]) (*created[serviceView], error) {
	service := in.Body.over(c, registry.Service{Name: in.Body.Name})
	c.target += "/" + service.Name
	if err := model.CheckLabel(service.Name); err != nil {
		return nil, invalid("name", err.Error())
	}
	return createdAt("/services/"+service.Name, c.viewService(service)), s.store.Update(ctx, func(tx *kv.Tx) error {
		if registry.Services.Has(tx, service.Name) {
			return conflict("there is already a service named " + service.Name)
		}
		registry.Services.Put(tx, service.Name, service)
		return nil
	})
}

func serviceToChange(c *call, tx *kv.Tx, name string) (registry.Service, error) {
	service, err := registry.Services.Get(tx, name)
	if err != nil {
		return service.Value, err
	}
	return service.Value, unchanged(c, c.viewService(service.Value))
}

func (s *Server) updateService(ctx context.Context, c *call, in *named[serviceRequest]) (*reply[serviceView], error) {
	if err := sameName(in.Name, in.Body.Name); err != nil {
		return nil, err
	}
	var service registry.Service
	err := s.store.Update(ctx, func(tx *kv.Tx) (err error) {
		if service, err = serviceToChange(c, tx, in.Name); err != nil {
			return err
		}
		if c.request.Method == http.MethodPut {
			service = registry.Service{Name: in.Name}
		}
		service = in.Body.over(c, service)
		registry.Services.Put(tx, in.Name, service)
		return nil
	})
	return item(c.viewService(service)), err
}

func (s *Server) deleteService(ctx context.Context, c *call, in *namePath) (*nothing, error) {
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		if _, err := serviceToChange(c, tx, in.Name); err != nil {
			return err
		}
		if err := registry.DeleteService(tx, in.Name); err != nil {
			return err
		}
		if err := unscopeRules(tx, in.Name); err != nil {
			return err
		}
		return accounts.Revoke(tx, func(grant string) bool { return grant == access.ServicePrefix+in.Name })
	})
}
