package api

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/internal/control/config"
	"github.com/pgstow/pgstow/internal/core/model"
)

func TestTheManualsWalkFromLoginToAnExport(t *testing.T) {
	r := newRig(t, config.Server{})
	r.register(model.Source{Name: "shop", URL: r.sourceDB(shopSchema).URL})
	r.runWorkers()
	script := ""
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(must(os.ReadFile("../docs/api.md"))), -1) {
		script += block[1]
	}
	walk := exec.CommandContext(t.Context(), "sh", "-euc", script)
	walk.Dir = t.TempDir()
	walk.Env = append(os.Environ(), "API="+r.url+prefix, "PGSTOW_ADMIN_PASSWORD="+password, "no_proxy=*")
	if output, err := walk.CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, output)
	}
	if got := strings.Join(strings.Fields(string(must(os.ReadFile(filepath.Join(walk.Dir, "orders.csv"))))), " "); got != "id,region 1,eu 3,eu 5,eu" {
		t.Errorf("the export holds %s", got)
	}
}
