package cli

import (
	"cmp"
	_ "embed"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"text/template"

	"github.com/dustin/go-humanize"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/discover"
)

// StarterFile is what a first configuration is made from.
type StarterFile struct {
	Name, Source, Archive string
	// Tables come largest first.
	Tables []discover.Suggestion
}

// Suggestions is how many tables with an age column a first configuration suggests.
const Suggestions = 10

var (
	//go:embed pgstow.yaml.tmpl
	layout string
	page   = template.Must(template.New("").Funcs(template.FuncMap{
		"yaml": scalar, "count": humanize.Comma, "size": size, "list": shortList, "spell": model.Spell, "ident": pg.Ident, "oneLine": oneLine,
	}).Parse(layout))
	plain    = regexp.MustCompile(`^[a-z_][a-z0-9_.]{0,200}$`)
	reserved = regexp.MustCompile(`^(null|true|false|yes|no|on|off|y|n)$`)
	notName  = regexp.MustCompile(`[^a-z0-9]+`)
)

// scalar writes text so that it reads back the same, on one line and with no variable expanded.
func scalar(text string) string {
	if plain.MatchString(text) && !reserved.MatchString(text) {
		return text
	}
	return strconv.Quote(regexp.MustCompile(`\$\{[A-Za-z_]\w*(:-[^{}\n]*)?\}`).ReplaceAllString(text, "$$$0"))
}

// oneLine keeps a name inside the comment that it stands in.
func oneLine(text string) string {
	return strings.Join(strings.Fields(clean(text)), " ")
}

func shortList(names []string) string {
	const most = 5
	if len(names) <= most {
		return oneLine(strings.Join(names, ", "))
	}
	return fmt.Sprintf("%s and %d more", oneLine(strings.Join(names[:most], ", ")), len(names)-most)
}

// Text is the commented configuration. Every policy in it is disabled.
func (f StarterFile) Text() (string, error) {
	var text strings.Builder
	err := page.Execute(&text, f)
	return text.String(), err
}

// SourceName makes a source's name from that of its database.
func SourceName(database string) string {
	name := strings.Trim(notName.ReplaceAllString(strings.ToLower(database), "_"), "_")
	if model.CheckSourceName(name) != nil {
		name = ""
	}
	return cmp.Or(name, "app")
}
