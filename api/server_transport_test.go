package api

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/test/pgtest"
)

// writeCertificate makes a new certificate, and a client that trusts only that one.
func writeCertificate(t *testing.T, files config.TLS) *http.Client {
	key := ed25519.NewKeyFromSeed([]byte(rand.Text() + "......"))
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	for path, block := range map[string]*pem.Block{
		files.CertFile: {Type: "CERTIFICATE", Bytes: der}, files.KeyFile: {Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))},
	} {
		if err := os.WriteFile(path, pem.EncodeToMemory(block), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	roots := x509.NewCertPool()
	roots.AddCert(must(x509.ParseCertificate(der)))
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
}

func TestCertificatesAreReloaded(t *testing.T) {
	files := config.TLS{CertFile: filepath.Join(t.TempDir(), "cert.pem"), KeyFile: filepath.Join(t.TempDir(), "key.pem")}
	if _, err := New(Options{Config: config.Server{TLS: files}}); err == nil || !strings.Contains(err.Error(), "cert.pem") {
		t.Errorf("a missing certificate gave %v", err)
	}
	first := writeCertificate(t, files)
	r := newRig(t, config.Server{TLS: files})
	trusted := func(by *http.Client) bool {
		response, err := by.Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, strings.Replace(r.url, "http", "https", 1)+"/health", nil)))
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	}
	if err := os.WriteFile(files.KeyFile, []byte("half written"), 0o600); err != nil {
		t.Fatal(err)
	}
	pgtest.Eventually(t, "the old certificate outlasts a broken key", func() bool {
		return trusted(first) && strings.Contains(r.log.String(), "still serving the previous certificate")
	})
	second := writeCertificate(t, files)
	pgtest.Eventually(t, "the new certificate is served", func() bool { return trusted(second) && !trusted(first) })
}

func TestAnIdempotencyKeyActsOnceOnAnyNode(t *testing.T) {
	r := newRig(t, config.Server{})
	here := r.admin.with("Idempotency-Key", "k1")
	there := here
	_, there.url = r.serve(config.Server{})
	here.post("/tokens", `{"name": ""}`).want(422)
	first := here.post("/tokens", `{"name": "ci"}`).want(201)
	again := there.post("/tokens", `{"name": "ci"}`).want(201, first.at("token"))
	if again.header.Get("Idempotent-Replayed") != "true" || again.header.Get("Location") != first.header.Get("Location") {
		t.Errorf("the replay's headers are %v", again.header)
	}
	here.post("/tokens", `{"name": "other"}`).want(422, "Idempotency-Key")
	r.user("ana").with("Idempotency-Key", "k1").post("/tokens", `{"name": "ci"}`).want(201).lacks(first.at("token"))
	r.admin.get("/tokens").has("items.*.username", "admin,ana")

	stranger := r.stranger.with("Idempotency-Key", "k1")
	stranger.post("/auth/signup", `{"username": "bo", "email": "bo@example.com", "password": "long enough"}`).want(201)
	stranger.post("/auth/signup", `{"username": "bo", "email": "bo@example.com", "password": "long enough"}`).want(201)
}

func TestEntityTags(t *testing.T) {
	r := newRig(t, config.Server{})
	r.user("ana")
	r.admin.post("/roles", `{"name": "support"}`).want(201)
	r.admin.post("/services", `{"name": "store"}`).want(201)
	for path, change := range map[string]string{
		"/users/ana": `{"is_active": false}`, "/roles/support": `{"description": "x"}`, "/services/store": `{"description": "x"}`,
	} {
		tag := r.admin.get(path).want(200).header.Get("ETag")
		r.admin.with("If-None-Match", tag).get(path).want(304)
		next := r.admin.with("If-Match", tag).patch(path, change).want(200).header.Get("ETag")
		r.admin.with("If-None-Match", tag).get(path).want(200)
		r.admin.with("If-Match", tag).patch(path, change).want(412)
		r.admin.with("If-Match", tag).delete(path).want(412)
		r.admin.with("If-Match", next).delete(path).want(204)
		r.admin.get(path).want(404)
	}
}

func TestPagesAndTheirLimits(t *testing.T) {
	r := newRig(t, config.Server{})
	for _, name := range []string{"bo", "cy", "di", "ed"} {
		r.user(name)
	}
	var names []string
	for cursor, more := "", true; more; more = cursor != "" {
		page := r.admin.get("/users?limit=2&cursor=" + cursor).want(200)
		names, cursor = append(names, page.at("items.*.username")), page.at("next_cursor")
	}
	if got := strings.Join(names, " "); got != "admin,bo cy,di ed" {
		t.Errorf("the pages were %s", got)
	}
	r.admin.get("/users?limit=1001").want(422, "limit")
	r.admin.get("/users?limit=0").want(422, "limit")
	r.admin.get("/users?cursor=nonsense").want(422, "cursor")
	r.admin.get("/users?x=" + strings.Repeat("x", maxURLBytes)).want(414)
	r.admin.post("/users", `{"username": "`+strings.Repeat("x", maxBodyBytes)+`"}`).want(413)
	r.admin.patch("/users/bo", `{"rolls": []}`).want(422, "rolls")
	r.admin.get("/nothing").want(404)
	if allowed := r.admin.put("/users", "").want(405).header.Get("Allow"); allowed != "GET, POST" {
		t.Errorf("Allow is %q", allowed)
	}
}

func TestRequestIDsReachTheAuditLog(t *testing.T) {
	r := newRig(t, config.Server{})
	if id := r.admin.with("X-Request-Id", "trace-1").post("/services", `{"name": "store"}`).want(201).header.Get("X-Request-Id"); id != "trace-1" {
		t.Errorf("the id came back as %q", id)
	}
	made := r.admin.with("X-Request-Id", "not an <id>").delete("/services/store").want(204).header.Get("X-Request-Id")
	first := r.admin.get("/audit?limit=1").want(200).has("items.*.request_id", made).has("items.*.action", "service.delete")
	r.admin.get("/audit?cursor="+first.at("next_cursor")).has("items.*.request_id", "trace-1").has("items.*.target", "/services/store").has("items.*.actor", "admin")
}

func TestTheReferenceNeedsNoNetwork(t *testing.T) {
	r := newRig(t, config.Server{})
	r.stranger.get("//openapi.json").want(200, `"/api/v1/users/{username}"`).has("openapi", "3.1.0")
	page := r.stranger.get("//docs").want(200, "/api/v1/users/{username}", "remove_roles")
	if outside := regexp.MustCompile(`(src|href)="(https?:)?//|@import`).FindString(page.body); outside != "" {
		t.Errorf("the page has %s", outside)
	}
	for _, link := range regexp.MustCompile(`<(?:link|script|img) [^>]*(?:href|src)="([^"]*)"`).FindAllStringSubmatch(page.body, -1) {
		r.stranger.get("//" + link[1]).want(200)
	}
}
