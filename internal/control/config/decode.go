package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/pgstow/pgstow/internal/core/model"
)

// maxValues bounds what aliases may expand to.
const maxValues = 1_000_000

// decoder fills the types' fields by their JSON names, so that one set of tags serves the file, the
// store and the API.
type decoder struct {
	*Config
	budget int
}

func (c *Config) decode(data []byte) error {
	text, err := c.normalize(data)
	if err != nil {
		return err
	}
	root, err := c.parse(text)
	if err != nil {
		return err
	}
	c.lines = map[string]int{}
	return (&decoder{c, maxValues}).value(root, reflect.ValueOf(c).Elem(), "")
}

func (d *decoder) fault(node *yaml.Node, path string, err error) error {
	if err == nil {
		return nil
	}
	return d.faultAt(node.Line, "%s: %w", cmp.Or(lastKey(path), "the file"), err)
}

// lastKey shortens sources[0].policies[2].hold to hold, and leaves cluster.listen alone.
func lastKey(path string) string {
	if at := strings.LastIndex(path, "]."); at >= 0 {
		return path[at+2:]
	}
	return path
}

func follow(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func (d *decoder) value(node *yaml.Node, into reflect.Value, path string) error {
	node = follow(node)
	switch {
	case !strings.HasPrefix(node.ShortTag(), "!!") || node.Anchor != "" && isNull(node):
		return d.fault(node, path, errors.New("put quotes around a value that starts with ! or &"))
	case isNull(node):
		return nil
	case into.Type() == reflect.TypeFor[model.Children]():
		return d.listOrWord(node, into, path, "Tables", "write a list of tables, such as [order_items], or owned, or all")
	case into.Type() == reflect.TypeFor[model.Unlink]():
		return d.listOrWord(node, into, path, "Keys", `write a list of keys, such as ["reviews(last_build_id)"], or all`)
	case into.Kind() == reflect.Pointer:
		into.Set(reflect.New(into.Type().Elem()))
		return d.value(node, into.Elem(), path)
	case into.Kind() == reflect.Struct:
		return d.mapping(node, into, path, 0)
	case into.Kind() == reflect.Slice:
		return d.list(node, into, path)
	case node.Kind != yaml.ScalarNode:
		return d.fault(node, path, errors.New("write one value here, in quotes if it starts with [ or {"))
	}
	text, err := expand(node.Value)
	return d.fault(node, path, cmp.Or(err, scalar(strings.TrimSpace(text), into)))
}

func scalar(text string, into reflect.Value) error {
	if into.Kind() == reflect.String {
		into.SetString(text)
		return nil
	}
	if into.Kind() == reflect.Bool {
		truth, known := map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}[strings.ToLower(text)]
		if into.SetBool(truth); !known {
			return fmt.Errorf("%.40q is neither true nor false", text)
		}
		return nil
	}
	n, err := strconv.ParseInt(strings.TrimSuffix(strings.ReplaceAll(text, "_", ""), ".0"), 10, 32)
	if into.SetInt(n); err != nil {
		return fmt.Errorf("%.40q is not a whole number in range: write digits only, such as 5000", text)
	}
	return nil
}

// listOrWord reads a list into the named field, or a word such as all into the boolean field of that name.
func (d *decoder) listOrWord(node *yaml.Node, into reflect.Value, path, listField, hint string) error {
	if node.Kind == yaml.SequenceNode {
		return d.list(node, into.FieldByName(listField), path)
	}
	word, _ := expand(node.Value)
	field := into.FieldByNameFunc(func(name string) bool { return strings.EqualFold(name, strings.TrimSpace(word)) })
	if field.Kind() != reflect.Bool {
		return d.fault(node, path, errors.New(hint))
	}
	field.SetBool(true)
	return nil
}

func (d *decoder) spend(node *yaml.Node) error {
	if d.budget -= len(node.Content) + 1; d.budget < 0 {
		return d.faultAt(node.Line, "with its aliases the file holds more than %d values", maxValues)
	}
	return nil
}

func (d *decoder) list(node *yaml.Node, into reflect.Value, path string) error {
	if node.Kind != yaml.SequenceNode {
		return d.fault(node, path, errors.New(`write a list: start each item with "- ", or put the items in [ ]`))
	}
	if err := d.spend(node); err != nil {
		return err
	}
	into.Set(reflect.MakeSlice(into.Type(), len(node.Content), len(node.Content)))
	for i, child := range node.Content {
		item := fmt.Sprintf("%s[%d]", path, i)
		d.lines[item] = child.Line
		if err := d.value(child, into.Index(i), item); err != nil {
			return err
		}
	}
	return nil
}

// mapping reads a block of keys. Within a merge (<<), which depth counts, keys already seen win.
func (d *decoder) mapping(node *yaml.Node, into reflect.Value, path string, depth int) error {
	known := keysOf(into.Type())
	if node.Kind != yaml.MappingNode || depth > 20 {
		return d.fault(node, path, fmt.Errorf("write keys with values here, such as \"%s: ...\"", known[len(known)/2].name))
	}
	if err := d.spend(node); err != nil {
		return err
	}
	var merged []*yaml.Node
	for i := 0; i < len(node.Content); i += 2 {
		switch name, value := node.Content[i], follow(node.Content[i+1]); {
		case name.Value == "<<" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case name.Value == "<<":
			merged = append(merged, value)
		default:
			if err := d.pair(name, value, into, path, depth > 0); err != nil {
				return err
			}
		}
	}
	for _, block := range merged {
		if err := d.mapping(follow(block), into, path, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) pair(name, value *yaml.Node, into reflect.Value, path string, merging bool) error {
	k, err := findKey(into.Type(), name.Value)
	if err != nil {
		return d.faultAt(name.Line, "%w", err)
	}
	path = strings.TrimPrefix(path+"."+k.name, ".")
	if first, seen := d.lines[path]; seen && merging {
		return nil
	} else if seen {
		return d.faultAt(name.Line, "%s is already set on line %d: keep one, or start a new list item with \"- \"", k.name, first)
	}
	d.lines[path] = name.Line
	// Left empty, each of these would let more rows go than its author can have meant.
	if isNull(value) && value.Value == "" && slices.Contains([]string{"where", "hold", "paused", "keep_last", "overrides", "references"}, k.name) {
		return d.fault(name, path, errors.New("it has no value: give it one, or leave the key out"))
	}
	return d.value(value, into.FieldByIndex(k.field.Index), path)
}
