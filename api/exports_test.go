package api

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/tiertest"
	"github.com/pgstow/pgstow/test/pgtest"
)

// exported starts an export, and returns its path and its record once it has finished.
func (c client) exported(body string) (string, answer) {
	c.t.Helper()
	path := "/exports/" + c.post("/exports", body).want(202).at("id")
	return path, c.finished(path)
}

func (c client) finished(path string) (last answer) {
	c.t.Helper()
	pgtest.Eventually(c.t, "the export finishes", func() bool {
		last = c.get(path).want(200)
		return model.Status(last.at("status")).Finished()
	})
	return last
}

func TestExportFormats(t *testing.T) {
	r, a := historyRig(t)
	ana := r.user("ana", "eu")
	elsewhere := ana
	_, elsewhere.url = r.serve(config.Server{})
	for format, want := range map[string]string{
		"csv":     "id,note\n5,\"'=5\"\n3,\"'=3\"\n",
		"ndjson":  `{"id":5,"note":"=5"}` + "\n" + `{"id":3,"note":"=3"}` + "\n",
		"parquet": "[{5 =5} {3 =3}]",
	} {
		path, record := ana.exported(`{"table": "events", "format": "` + format + `", "filter": "id=gt.1&select=id,note&order=id.desc"}`)
		got := elsewhere.get(path + "/download").want(200).body
		record.has("status", "succeeded").has("owner", "ana").has("private", "true").has("rows", "2").has("url", prefix+path+"/download").
			has("length", fmt.Sprint(len(got))).has("sha256", fmt.Sprintf("%x", sha256.Sum256([]byte(got))))
		if format == "parquet" {
			got = fmt.Sprint(must(parquet.Read[struct {
				ID   int64  `parquet:"id"`
				Note string `parquet:"note"`
			}](strings.NewReader(got), int64(len(got)))))
		}
		if got != want {
			t.Errorf("%s:\n%s", format, got)
		}
	}
	r.admin.get("/alerts").want(200, "ana read rows")
	_, record := ana.exported(`{"table": "events", "filter": {"id": ["gt.1", "lt.5"], "region": "eq.eu"}}`)
	record.has("rows", "1")
	for body, field := range map[string]string{`"filter": "id=eq.x"`: "id", `"format": "xlsx"`: "format", `"expires_in": "1y"`: "expires_in"} {
		ana.post("/exports", `{"table": "events", `+body+`}`).want(422).has("errors.0.location", field)
	}

	removeTieredFiles(a)
	path, record := ana.exported(`{"table": "events"}`)
	record.has("status", "failed").want(200, "missing")
	ana.get(path + "/download").want(409)
}

func TestAnExportsLife(t *testing.T) {
	r, a := historyRig(t)
	a.Add(tiertest.Day(3), `SELECT g, '', 0, repeat(md5(g::text), 1000) FROM generate_series(8, 80) g`)
	path, record := r.admin.exported(`{"table": "events"}`)
	whole := r.admin.get(path + "/download").want(200).body
	if part := r.admin.with("Range", "bytes=1000000-2200000").get(path + "/download").want(206).body; part != whole[1000000:2200001] {
		t.Errorf("a range over three chunks gives %d other bytes", len(part))
	}
	r.admin.with("Range", "bytes=9000000-").get(path+"/download").want(416, "Range")

	// Its node dies while making it, and another takes over.
	a.Exec(`UPDATE pgstow.exports SET status = 'running', sha256 = '', beat_at = now()`)
	r.admin.get(path + "/download").want(409)
	a.Exec(`UPDATE pgstow.exports SET beat_at = now() - interval '1 minute'`)
	r.admin.exported(`{"table": "events", "filter": "limit=1"}`)
	r.admin.finished(path).has("sha256", record.at("sha256"))
	a.Expect(`SELECT sum(length(content)) = (SELECT sum(length) FROM pgstow.exports) FROM pgstow.export_chunks`, "t")

	a.Exec(`UPDATE pgstow.exports SET expires_at = now()`)
	r.admin.get(path + "/download").want(404)
	r.admin.exported(`{"table": "events", "filter": "limit=1"}`)
	a.Await(`SELECT count(*) FROM pgstow.export_chunks`, "1")
}

func TestSharingAnExport(t *testing.T) {
	r, a := historyRig(t)
	ana, bob, cy := r.user("ana", "events"), r.user("bob"), r.user("cy", "events")
	path, _ := ana.exported(`{"table": "events"}`)
	download, toBob := path+"/download", `{"email": "Bob@example.com"}`
	cy.get(download).want(404)
	ana.post(path+"/shares", toBob).want(409, "private")
	ana.patch(path, `{"private": false}`).want(200)
	bob.get(download).want(404)

	r.stranger.post("/auth/signup", `{"username": "eve", "email": "dan@example.com", "password": "`+password+`"}`).want(201)
	ana.post(path+"/shares", `{"email": "dan@example.com"}`).want(422, "verified")

	ana.post(path+"/shares", toBob).want(201)
	ana.get(path+"/shares").want(200).has("items.*.email", "bob@example.com")
	ana.get(path+"/access?email=bob@example.com").want(200).has("has_access", "true")
	ana.get(path+"/access?email=cy@example.com").want(200).has("has_access", "false")
	bob.get("/exports").want(200).has("items.*.owner", "ana")
	bob.get(download).want(200, "us")
	for _, other := range []client{bob, r.admin} {
		other.post(path+"/shares", `{"email": "cy@example.com"}`).want(403)
		other.delete(path + "/shares/bob@example.com").want(403)
		other.delete(path).want(403)
	}

	r.admin.post("/roles", `{"name": "no_us", "rules": [{"table": "events", "field": "region", "op": "equals", "value": "us", "action": "block"}]}`).want(201)
	for _, narrower := range []string{`["eu"]`, `["events", "no_us"]`, `[]`} {
		r.admin.patch("/users/ana", `{"roles": `+narrower+`}`).want(200)
		ana.get(download).want(403)
		bob.get(download).want(404)
	}
	r.admin.patch("/users/ana", `{"roles": ["events"]}`).want(200)
	r.admin.patch("/users/bob", `{"roles": ["no_us"]}`).want(200)
	bob.get(download).want(404)
	r.admin.patch("/users/bob", `{"roles": []}`).want(200)
	bob.get(download).want(200)

	ana.delete(path + "/shares/bob@example.com").want(204)
	bob.get(download).want(404)
	ana.put(path+"/shares/bob@example.com", "").want(200)
	ana.patch(path, `{"private": true}`).want(200)
	ana.patch(path, `{"private": false}`).want(200)
	bob.get(download).want(404)

	ana.post(path+"/shares", toBob).want(201)
	r.admin.delete("/users/bob").want(204)
	r.user("bob").get(download).want(404)
	a.Expect(`SELECT count(*) FROM pgstow.export_shares`, "0")
	r.admin.delete("/users/ana").want(204)
	a.Expect(`SELECT (SELECT count(*) FROM pgstow.exports), count(*) FROM pgstow.export_chunks`, "0|0")
}
