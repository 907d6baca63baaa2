package api

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/pgstow/pgstow/api/internal/page"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
)

func (s *Server) deviceRoutes() {
	const mine, theirs = "/me/devices", "/users/{username}/devices"
	route(s, op{id: "device.list_mine", method: http.MethodGet, path: mine, summary: "One's logins and clients"},
		func(ctx context.Context, c *call, in *page.Query) (*reply[list[deviceView]], error) {
			return s.listDevices(ctx, c, c.User.Username, *in)
		})
	route(s, op{id: "device.end_mine", method: http.MethodDelete, path: mine + "/{id}", summary: "End one of one's logins or clients"},
		func(ctx context.Context, c *call, in *idPath) (*nothing, error) {
			return nil, s.endDevice(ctx, c.User.Username, in.ID)
		})
	route(s, op{id: "device.list", method: http.MethodGet, path: theirs, summary: "An account's logins and clients", need: admin},
		func(ctx context.Context, c *call, in *devicesQuery) (*reply[list[deviceView]], error) {
			return s.listDevices(ctx, c, in.Username, in.Query)
		})
	route(s, op{id: "device.end", method: http.MethodDelete, path: theirs + "/{id}", summary: "End one of an account's logins or clients", need: admin},
		func(ctx context.Context, _ *call, in *devicePath) (*nothing, error) {
			return nil, s.endDevice(ctx, in.Username, in.ID)
		})
}

type devicesQuery struct {
	page.Query
	Username string `path:"username" maxLength:"300"`
}

type devicePath struct {
	Username string `path:"username" maxLength:"300"`
	ID       string `path:"id" maxLength:"100"`
}

type deviceView struct {
	accounts.Device
	Current bool `json:"current" doc:"This request came from it"`
}

func (s *Server) listDevices(ctx context.Context, c *call, username string, p page.Query) (*reply[list[deviceView]], error) {
	state, err := s.store.Read(ctx) // This very request may have added a device.
	if err != nil {
		return nil, err
	}
	user, err := accounts.Get(state, username)
	if err != nil {
		return nil, err
	}
	devices, err := accounts.Devices(state, user)
	if err != nil {
		return nil, err
	}
	views := each(devices, func(d accounts.Device) deviceView { return deviceView{d, user.ID == c.User.ID && d.ID == c.device} })
	return pageOf(views, p, func(v deviceView) string { return v.CreatedAt.Format("20060102150405.000000") + v.ID })
}

func (s *Server) endDevice(ctx context.Context, username, id string) error {
	return s.store.Update(ctx, func(tx *kv.Tx) error {
		user, err := accounts.Get(tx, username)
		if err != nil {
			return err
		}
		devices, err := accounts.Devices(tx, user)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(devices, func(d accounts.Device) bool { return d.ID == id }) {
			return notFound("the account has no such device")
		}
		return accounts.EndDevice(tx, user, id)
	})
}

func (c *call) client() accounts.Client { return accounts.NewClient(c.address, c.request.UserAgent()) }

// noteDevice records where a device was last used. A request goes on if that fails.
func (s *Server) noteDevice(ctx context.Context, c *call, caller accounts.Caller) {
	if c.catalog.state.Stale() || !accounts.ShouldNoteUse(c.catalog.state, caller, c.client()) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if err := s.options.Store.Update(ctx, func(tx *kv.Tx) error {
		if !accounts.ShouldNoteUse(tx, caller, c.client()) {
			return nil // A parallel request came first.
		}
		return accounts.NoteUse(tx, caller.User, caller.Device, c.client())
	}); err != nil {
		s.log.Debug("could not record a device's use", "request_id", c.id, "error", err)
	}
}
