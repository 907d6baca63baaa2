package api

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

// listen follows /events until the server ends the stream, which it then marks.
func (c client) listen() *logBuffer {
	response, heard := c.open(http.MethodGet, "/events", ""), &logBuffer{} //nolint:bodyclose // The goroutine closes it.
	go func() {
		defer response.Body.Close()
		for lines := bufio.NewScanner(response.Body); lines.Scan(); {
			must(fmt.Fprintln(heard, lines.Text()))
		}
		must(fmt.Fprintln(heard, "(ended)"))
	}()
	return heard
}

func (l *logBuffer) await(t *testing.T, text string) {
	t.Helper()
	pgtest.Eventually(t, "one hears "+text, func() bool { return strings.Contains(l.String(), text) })
}

func TestAlertsGetOutWhileTheArchiveIsDown(t *testing.T) {
	t.Parallel()
	var posts atomic.Int32
	delivered := &logBuffer{}
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, mac := must(io.ReadAll(r.Body)), hmac.New(sha256.New, []byte("hush"))
		must(fmt.Fprintf(mac, "%s.%s", r.Header.Get("Pgstow-Timestamp"), body))
		if posts.Add(1) == 1 {
			w.WriteHeader(http.StatusBadGateway)
		} else if r.Header.Get("Pgstow-Signature") == fmt.Sprintf("sha256=%x", mac.Sum(nil)) {
			must(delivered.Write(body))
		}
	}))
	t.Cleanup(hook.Close)
	server := pgtest.ArchiveServer(t, nil)
	r := newRigOn(t, config.Server{Alerts: config.Alerts{Webhook: hook.URL + "/token-in-path", Secret: "hush"}}, server.Database(t))
	other := r.admin
	_, other.url = r.serve(config.Server{})
	r.admin.get("/audit").want(200)
	server.Stop(t)

	heard, hub := other.listen(), r.server.options.Alerts
	hub.Raise(model.Alert{Kind: model.AlertMirrorDown, Source: "shop", Severity: model.Error, Message: "the archive is down"})
	hub.Raise(model.Alert{Kind: model.AlertMirrorDown, Source: "shop", Severity: model.Error, Message: "the archive is down still"})
	r.admin.get("/alerts").want(200).has("items.*.message", "the archive is down still")
	heard.await(t, "the archive is down")
	delivered.await(t, `"event":"raised"`)
	r.admin.post("/services", `{"name": "made-meanwhile"}`).want(201)
	r.admin.get("/audit").want(503).lacks("127.0.0.1")

	server.Start(t)
	hub.Resolve(model.AlertMirrorDown, "shop", "")
	delivered.await(t, `"event":"resolved"`)
	pgtest.Eventually(t, "the other node sees the end", func() bool { return other.get("/alerts").at("items") == "[]" })
	other.get("/alerts?state=all").has("items.*.kind", model.AlertMirrorDown)
	pgtest.Eventually(t, "the audit log catches up", func() bool { return strings.Contains(other.get("/audit").body, "made-meanwhile") })
	if posts.Load() != 3 || strings.Contains(r.log.String(), "token-in-path") {
		t.Errorf("the webhook got %d posts, want one failure and two events; the log must not show its URL", posts.Load())
	}
}

func TestEventsResumeAfterTheLastOneHeard(t *testing.T) {
	r := newRig(t, config.Server{})
	for _, name := range []string{"heard", "missed"} {
		r.admin.post("/services", `{"name": "`+name+`"}`).want(201)
	}
	heard := r.admin.with("Last-Event-ID", r.admin.get("/audit?action=service.create").at("items.1.id")).listen()
	heard.await(t, "missed")
	if strings.Contains(heard.String(), "heard") {
		t.Errorf("the stream began too early:\n%s", heard)
	}
}

func TestEventsFollowRightsAsTheyChange(t *testing.T) {
	r := newRig(t, config.Server{})
	for _, name := range []string{"shop", "bank"} {
		r.register(model.Source{Name: name, URL: r.archive.URL, Service: name})
	}
	ana := r.user("ana", "service:shop")
	heard, adminHeard := ana.listen(), r.admin.listen()
	for _, source := range []string{"bank", "shop"} {
		r.server.options.Alerts.Raise(model.Alert{Kind: model.AlertLag, Source: source, Message: source + " lags"})
	}
	heard.await(t, "shop lags")
	ana.get("/alerts").has("items.*.source", "shop")
	ids := r.admin.get("/alerts").has("items.*.source", "shop,bank")
	ana.delete("/alerts/" + ids.at("items.1.id")).want(404)
	ana.delete("/alerts/" + ids.at("items.0.id")).want(204)
	adminHeard.await(t, `"action":"alert.dismiss"`)

	r.admin.patch("/users/ana", `{"is_active": false}`).want(200)
	heard.await(t, "(ended)")
	if text := heard.String(); strings.Contains(text, "bank") || strings.Contains(text, "audit") {
		t.Errorf("ana heard:\n%s", text)
	}
}
