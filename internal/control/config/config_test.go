package config

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/pgstow/pgstow/internal/core/model"
)

const sample = `archive: postgres://pgstow@archive.example/history
sources:
  - name: shop
    url: postgres://app:hunter2@db.example/shop
    policies:
      - table: '"Bestellübersicht 📦"'
        age_column: created_at
        archive_after: 90d
        paused: false
`

func load(t *testing.T, text string) (*Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "pgstow.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	t.Setenv("AGE", "90d")
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	bare16, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(sample)
	want := model.Policy{Table: `"Bestellübersicht 📦"`, AgeColumn: "created_at", ArchiveAfter: "90d"}
	for name, text := range map[string]string{
		"plain": sample, "BOM and CRLF": "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"), "UTF-16": utf16, "UTF-16 without a BOM": bare16,
		"letter case":      strings.NewReplacer("paused: false", "PAUSED: No", "sources", "Sources").Replace(sample),
		"document markers": "---\n" + sample + "# ${UNSET} in a comment\n---\n",
		"variables":        strings.NewReplacer("90d", "${AGE}", "created_at", "${UNSET:-created_at}").Replace(sample),
		"a merge":          strings.Replace(sample, "archive_after: 90d", "<<: {archive_after: ${AGE}, paused: true}", 1),
		"JSON": `{"archive":"postgres:\/\/a/h","sources":[` + "\n\t" + `{"name":"shop","url":"host=db","policies":[{"paused":false,
			"table":"\"Bestell\u00fcbersicht \ud83d\udce6\"","age_column":"created_at","archive_after":"90d"}]}]}`,
	} {
		c, err := load(t, text)
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		if got := c.Sources[0].Policies[0]; !reflect.DeepEqual(got.Policy, want) || !slices.Contains(got.Keys, "paused") {
			t.Errorf("%s: got %+v", name, got)
		}
		if c.DataDir != filepath.Join(filepath.Dir(c.path), "pgstow-data") || c.Listen != "127.0.0.1:8080" {
			t.Errorf("%s: the defaults are %s and %s", name, c.DataDir, c.Listen)
		}
	}
}

func TestAVariablesValueIsNeverReadAsYAML(t *testing.T) {
	t.Setenv("WHERE", "note = 'a: b # ${c}'\n AND true")
	c, err := load(t, sample+"        where: ${WHERE} AND x = '$${WHERE}'\n")
	if err != nil || c.Sources[0].Policies[0].Where != os.Getenv("WHERE")+" AND x = '${WHERE}'" {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestMistakesNameTheirLineAndFix(t *testing.T) {
	t.Setenv("EMPTY", "")
	policy := func(line string) string { return sample + "        " + line + "\n" }
	for text, says := range map[string]string{
		policy("purge_afer: 2y"):                                                    `line 10: unknown key "purge_afer": the nearest known key here is purge_after`,
		policy("purge_after: 3m"):                                                   "line 10: purge_after: \"3m\" is not an age: m is ambiguous",
		policy("purge_after: 90"):                                                   "line 10: purge_after: \"90\" is not an age: a bare number",
		policy("Archive_After: 1d"):                                                 "line 10: archive_after is already set on line 8",
		policy("where: ${EMPTY}"):                                                   "line 10: where: the environment variable EMPTY is not set",
		policy("where: !closed"):                                                    "line 10: where: put quotes",
		policy("schedule: */5 * * * *"):                                             "line 10: put a schedule in quotes",
		policy("where: # closed"):                                                   "line 10: where: it has no value",
		policy("hold:\u00a0true"):                                                   "line 10: a no-break space follows",
		"```yaml\n" + sample + "```\n":                                              "line 1: remove this Markdown fence",
		policy("hold: maybe"):                                                       "line 10: hold: \"maybe\" is neither",
		policy("batch_rows: 1,000"):                                                 "line 10: batch_rows: \"1,000\" is not a whole number",
		policy("children: items"):                                                   "line 10: children: write a list",
		policy("tier_after: 1y"):                                                    "line 10: tier_after: tiering needs an object_store",
		policy("where: note = 'caf\xe9'"):                                           "line 10: this is not UTF-8",
		sample + "    hold: true\n":                                                 "hold belongs in a policy",
		sample + "\thold: true\n":                                                   "line 10: YAML is indented with plain spaces",
		sample + "---\nlisten: :80\n":                                               "line 10: a second document",
		sample + "listen: 0.0.0.0:8080\n":                                           "line 10: listen: 0.0.0.0:8080 would carry passwords",
		sample + "cluster: {node: a, listen: 'a:1'}\n":                              "line 10: cluster.secret: set the same",
		sample + "cluster: &c {<<: *c}\n":                                           "line 10: cluster: write keys",
		sample + "      - table: t\n      - table: public.T\n":                      "line 11: table: t already has a policy, on line 10",
		sample + "  - {name: shop, url: host=b}\n":                                  "line 10: name: another source",
		sample + "  - {name: b, url:postgres://app:hunter2@db/b}\n":                 "line 10: ",
		strings.Replace(sample, "db.example", "db:port", 1):                         "line 4: url: the connection string cannot be read",
		strings.Replace(sample, "archive: postgres", "# archive: postgres", 1):      "line 3: archive: say where",
		strings.Replace(sample, "age_column: created_at", "# no age column set", 1): "line 6: age_column: name the column",
		"# nothing\n":                                                               "is empty",
		strings.Repeat("#", maxFileBytes+1):                                         "larger than",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v\nwant %s", err, says)
		}
	}
}
