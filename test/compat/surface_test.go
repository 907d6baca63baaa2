//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

// object is a part of a JSON document whose shape is what is being tested.
type object = map[string]any

func parse(t *testing.T, text []byte) (document object) {
	t.Helper()
	pgtest.Must(t, json.Unmarshal(text, &document))
	return document
}

func TestConfigurationKeysRemain(t *testing.T) {
	keys := func(tree string) names {
		schema := parse(t, []byte(pgtest.ReadFile(t, filepath.Join(tree, "docs", "pgstow.schema.json"))))
		w := schemaWalk{schema, names{}}
		w.walk("", schema, nil)
		return w.found
	}
	remain(t, "configuration keys", 60, keys(releasedTree(t)), keys(currentTree))
}

var (
	flagLine     = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)`)
	commandBlock = regexp.MustCompile(`(?m)^[\w ]+:\n(?:  .*\n)+`)
	commandLine  = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) `)
	notCommands  = regexp.MustCompile(`^(Usage|Aliases|Examples):`)
)

// commands adds every command and flag that --help shows, from one command down.
func commands(t *testing.T, found names, binary string, path ...string) names {
	t.Helper()
	name := strings.Join(append([]string{"pgstow"}, path...), " ")
	_, help, _ := strings.Cut(string(output(t, "", binary, append(slices.Clone(path), "--help")...)), "Usage:")
	found[name] = true
	for _, flag := range flagLine.FindAllStringSubmatch(help, -1) {
		found[name+" "+flag[1]], found[name+" "+flag[2]] = true, true
	}
	for _, block := range commandBlock.FindAllString(help, -1) {
		if notCommands.MatchString(block) {
			continue
		}
		for _, child := range commandLine.FindAllStringSubmatch(block, -1) {
			commands(t, found, binary, append(slices.Clone(path), child[1])...)
		}
	}
	return found
}

// schemaWalk collects the properties, at any depth, of the JSON schemas in a document.
type schemaWalk struct {
	document object
	found    names
}

func (w schemaWalk) resolve(value any) object {
	node, _ := value.(object)
	ref, ok := node["$ref"].(string)
	if !ok {
		return node
	}
	node = w.document
	for _, step := range strings.Split(ref, "/")[1:] {
		node, _ = node[step].(object)
	}
	return w.resolve(node)
}

func (w schemaWalk) walk(path string, value any, above []string) {
	node, ok := value.(object)
	ref, _ := node["$ref"].(string)
	if !ok || ref != "" && slices.Contains(above, ref) {
		return
	}
	node, above = w.resolve(node), append(slices.Clip(above), ref)
	for name, child := range w.resolve(node["properties"]) {
		w.found[path+"."+name] = true
		w.walk(path+"."+name, child, above)
	}
	choices, _ := node["enum"].([]any)
	for _, choice := range choices {
		w.found[fmt.Sprint(path, " = ", choice)] = true
	}
	w.walk(path+"[]", node["items"], above)
	w.walk(path+"[]", node["additionalProperties"], above)
	for _, key := range []string{"allOf", "anyOf", "oneOf"} {
		children, _ := node[key].([]any)
		for _, child := range children {
			w.walk(path, child, above)
		}
	}
}

var pathParameter = regexp.MustCompile(`\{[^}]*\}`)

// routes lists an OpenAPI document's operations, with their query parameters and the fields of their requests and replies.
func routes(document object) names {
	w := schemaWalk{document, names{}}
	for path, item := range w.resolve(document["paths"]) {
		for method, value := range w.resolve(item) {
			operation, name := w.resolve(value), strings.ToUpper(method)+" "+pathParameter.ReplaceAllString(path, "{}")
			w.found[name] = true
			parameters, _ := operation["parameters"].([]any)
			for _, parameter := range parameters {
				if p := w.resolve(parameter); p["in"] != "path" {
					w.found[fmt.Sprint(name, " ", p["in"], " ", p["name"])] = true
				}
			}
			w.walkBody(name+" request ", operation["requestBody"])
			for status, reply := range w.resolve(operation["responses"]) {
				w.walkBody(name+" "+status+" ", reply)
			}
		}
	}
	return w.found
}

func (w schemaWalk) walkBody(path string, body any) {
	for _, media := range w.resolve(w.resolve(body)["content"]) {
		w.walk(path, w.resolve(media)["schema"], nil)
	}
}

// fields adds the path of every field in a JSON value.
func fields(found names, path string, value any) {
	switch value := value.(type) {
	case object:
		for name, child := range value {
			found[path+"."+name] = true
			fields(found, path+"."+name, child)
		}
	case []any:
		for _, child := range value {
			fields(found, path+"[]", child)
		}
	}
}
