package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/auth/accounts"
	"github.com/pgstow/pgstow/internal/control/kv"
)

const longestWait = 5 * time.Minute

func (s *Server) meRoutes() {
	route(s, op{id: "me.get", method: http.MethodGet, path: "/me", summary: "The caller's account"},
		func(_ context.Context, c *call, _ *nothing) (*reply[userView], error) {
			return item(viewUser(c.User)), nil
		})
	route(s, op{id: "me.password", method: http.MethodPost, path: "/me/password", summary: "Change one's password, which ends all of one's logins"}, s.changePassword)
	route(s, op{id: "me.policy", method: http.MethodGet, path: "/me/policy", summary: "The caller's effective grants and rules", stream: true}, s.myPolicy)
}

type passwordRequest struct {
	Current string `json:"current_password" maxLength:"1024"`
	New     string `json:"new_password" minLength:"8" maxLength:"1024"`
}

func (s *Server) changePassword(ctx context.Context, c *call, in *body[passwordRequest]) (*nothing, error) {
	if c.User.Identity != nil {
		return nil, conflict("this account's password is kept by the identity provider")
	}
	checked, err := s.checkPassword(ctx, c, c.User.Username, in.Body.Current)
	if errors.Is(err, accounts.ErrBadLogin) {
		return nil, denied("current_password: it is wrong")
	} else if err != nil {
		return nil, err
	}
	hash, err := accounts.HashPassword(ctx, in.Body.New)
	if err != nil {
		return nil, err
	}
	return nil, s.store.Update(ctx, func(tx *kv.Tx) error {
		user, ok := accounts.ByID(tx, c.User.ID)
		if !ok || user.Generation != checked.Generation {
			return accounts.ErrExpired
		}
		user.SetPassword(hash)
		return accounts.Put(tx, user)
	})
}

type rightsView struct {
	Version string        `json:"version" doc:"Changes whenever the rest does"`
	Roles   []string      `json:"roles"`
	Grants  []string      `json:"grants"`
	Rules   []access.Rule `json:"rules"`
	Tables  []rightView   `json:"tables"`
}

type rightView struct {
	Table   string `json:"table"`
	Manage  bool   `json:"manage"`
	Limited bool   `json:"limited" doc:"Row rules hide some of its rows"`
}

type policyQuery struct {
	Wait    string `query:"wait" doc:"How long to wait for a change, as seconds or such as 30s; at most 5m"`
	Version string `query:"version" doc:"The version that the caller has. Default: that in If-None-Match, else the current one"`
}

func (s *Server) myPolicy(ctx context.Context, c *call, in *policyQuery) (*reply[rightsView], error) {
	wait, err := time.ParseDuration(cmp.Or(in.Wait, "0s"))
	if seconds, bare := strconv.ParseUint(in.Wait, 10, 16); bare == nil {
		wait, err = time.Duration(seconds)*time.Second, nil
	}
	if err != nil || wait < 0 || wait > longestWait {
		return nil, invalid("wait", "write seconds, or a duration such as 30s, of at most 5 minutes")
	}
	release, err := s.limits.openStream(c)
	if err != nil {
		return nil, err
	}
	defer release()
	view := s.viewRights(ctx, c)
	had, timeout := cmp.Or(in.Version, c.writer.cached, view.Version), time.After(wait)
	for wait > 0 && tagListed(had, view.Version) {
		changed := s.store.Changed()
		if err := s.authenticate(ctx, c); err != nil {
			return nil, err
		}
		if view = s.viewRights(ctx, c); !tagListed(had, view.Version) {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-s.stopping:
			wait = 0
		case <-timeout:
			wait = 0
		}
	}
	return &reply[rightsView]{ETag: strconv.Quote(view.Version), Body: view}, nil
}

func (s *Server) viewRights(ctx context.Context, c *call) rightsView {
	view := rightsView{Roles: c.User.Roles, Grants: c.Rights.Grants(), Rules: c.Rights.Rules(), Tables: []rightView{}}
	tables, _ := s.readable(ctx, c) // With an archive down, the tables that have policies are still listed.
	for _, t := range tables {
		view.Tables = append(view.Tables, rightView{t.String(), c.Rights.Can(access.Manage, t), c.Rights.Rows(t).Limited()})
	}
	view.Version = strings.Trim(etag(view), `"`)
	return view
}
