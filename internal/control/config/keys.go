package config

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/agnivade/levenshtein"
)

type key struct {
	name  string
	field reflect.StructField
}

var keysByType sync.Map

// keysOf lists the keys of a block, those of its embedded types included.
func keysOf(block reflect.Type) []key {
	cached, _ := keysByType.Load(block)
	keys, ok := cached.([]key)
	if ok {
		return keys
	}
	for _, field := range reflect.VisibleFields(block) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" && name != "-" {
			keys = append(keys, key{name, field})
		}
	}
	keysByType.Store(block, keys)
	return keys
}

// wordLike is what is safe to repeat in an error: a missing space makes a whole URL into a key.
var wordLike = regexp.MustCompile(`^[\pL\d_ $-]{0,60}$`)

func findKey(block reflect.Type, written string) (key, error) {
	name, keys := strings.ToLower(strings.TrimSpace(written)), keysOf(block)
	is := func(k key) bool { return k.name == name }
	switch at := slices.IndexFunc(keys, is); {
	case strings.HasPrefix(written, "\u00a0"):
		return key{}, errors.New("YAML is indented with plain spaces, and this line has a no-break space")
	case at >= 0:
		return keys[at], nil
	case !wordLike.MatchString(name):
		return key{}, errors.New(`this is not a key: write "key: value", with a space after the colon, and plain quotes if any`)
	}
	distance := func(k key) int { return levenshtein.ComputeDistance(name, k.name) }
	nearest := slices.MinFunc(keys, func(a, b key) int { return cmp.Compare(distance(a), distance(b)) })
	hint := ""
	for place, other := range map[string]reflect.Type{
		"at the top": reflect.TypeFor[Config](), "in a source": reflect.TypeFor[Source](), "in a policy": reflect.TypeFor[Policy](),
	} {
		if slices.ContainsFunc(keysOf(other), is) {
			hint = max(hint, fmt.Sprintf("; %s belongs %s, so check its indentation", name, place))
		}
	}
	return key{}, fmt.Errorf("unknown key %q: the nearest known key here is %s%s", written, nearest.name, hint)
}
