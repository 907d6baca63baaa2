//go:build client

package api

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/test/pgtest"
)

func TestAGeneratedClientRunsTheManualsWalk(t *testing.T) {
	r := newRig(t, config.Server{})
	r.register(model.Source{Name: "shop", URL: r.sourceDB(shopSchema).URL})
	r.runWorkers()
	dir := t.TempDir()
	pgtest.Must(t, os.CopyFS(dir, os.DirFS("testdata/client")))
	pgtest.Must(t, os.WriteFile(filepath.Join(dir, "openapi.json"), []byte(r.stranger.get("/openapi.json").want(200).body), 0o600))
	var output []byte
	for _, step := range []string{
		"npm install --no-audit --no-fund --ignore-scripts",
		"npx openapi-typescript openapi.json --default-non-nullable=false --output schema.ts",
		"npx tsc --strict --target es2022 --module nodenext walk.ts",
		"node walk.js",
	} {
		command := exec.CommandContext(t.Context(), "sh", "-c", step)
		command.Dir, command.Env = dir, append(os.Environ(), "SITE="+r.url, "PGSTOW_ADMIN_PASSWORD="+password)
		var err error
		if output, err = command.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", step, err, output)
		}
	}
	const want = `due 6 policy 201 undefined 412 removed 6 true read [{"id":3,"region":"eu"},{"id":1,"region":"eu"}] id,region 1,eu 3,eu 5,eu`
	if got := strings.Join(strings.Fields(string(output)), " "); got != want {
		t.Errorf("the walk printed\n%s\nwant\n%s", got, want)
	}
}
