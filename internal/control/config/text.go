package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var (
	// Before parsing, ${NAME} trades its braces for private-use marks, so that it may stand unquoted
	// in [a, b]. It is expanded after parsing, so that no value is ever read as YAML.
	variable       = regexp.MustCompile(`(\$?)\$\{([A-Za-z_]\w*(?::-[^{}\n]*)?)\}`)
	markedVariable = regexp.MustCompile("(\\$?)\uE000(\\w+)(:-[^\uE001]*)?\uE001")
	jsonEscape     = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\.`)
	yamlLine       = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
)

// slips are common causes of a syntax error that the parser's own message would not reveal.
var slips = []struct {
	sign   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^[^#]*schedule:\s+[*@]`), `put a schedule in quotes, as in schedule: "*/5 * * * *"`},
	{regexp.MustCompile(`^ *[\t\x{a0}]\s*\S`), "YAML is indented with plain spaces, and this line has a tab or a no-break space"},
	{regexp.MustCompile(`^[\w -]+:\x{a0}`), "a no-break space follows the colon: type a plain space there"},
	{regexp.MustCompile("^\\s*```"), "remove this Markdown fence, and the one that closes it"},
	{regexp.MustCompile(`^\s*//`), "a comment starts with #, not //"},
}

// normalize turns the file as an editor saved it into UTF-8 with Unix line ends.
func (c *Config) normalize(data []byte) (string, error) {
	var fallback transform.Transformer = transform.Nop
	if len(data) > 1 && data[0] != 0 && data[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(data) > 1 && data[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(fallback), data)
	if err != nil {
		return "", fmt.Errorf("%s: %w: save it as UTF-8", c.path, err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimRight(string(data), "\x1a"))
	for i, line := range strings.Split(text, "\n") {
		if strings.ContainsRune(line, utf8.RuneError) || strings.ContainsRune(line, 0) {
			return "", c.faultAt(i+1, "this is not UTF-8 text: save the file as UTF-8")
		}
	}
	if json.Valid([]byte(text)) {
		text = jsonEscape.ReplaceAllStringFunc(strings.ReplaceAll(text, "\t", " "), yamlEscape)
	}
	return variable.ReplaceAllString(text, "${1}\uE000${2}\uE001"), nil
}

// yamlEscape rewrites the JSON escapes that YAML lacks: a surrogate pair, and \/.
func yamlEscape(escape string) string {
	var text string
	if (len(escape) > 2 || escape == `\/`) && json.Unmarshal([]byte(`"`+escape+`"`), &text) == nil {
		return text
	}
	return escape
}

// parse returns the file's one document.
func (c *Config) parse(text string) (*yaml.Node, error) {
	var found *yaml.Node
	decoder := yaml.NewDecoder(bytes.NewBufferString(text))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF) && found == nil:
			return nil, fmt.Errorf("%s is empty: write a configuration with `pgstow init`", c.path)
		case errors.Is(err, io.EOF):
			return found, nil
		case err != nil:
			return nil, c.syntaxFault(text, err)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case found != nil:
			return nil, c.faultAt(document.Line, "a second document starts here: remove the --- and merge the two")
		default:
			found = document.Content[0]
		}
	}
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" }

// syntaxFault never quotes the line, which may hold a password.
func (c *Config) syntaxFault(text string, err error) error {
	for i, line := range strings.Split(text, "\n") {
		for _, slip := range slips {
			if slip.sign.MatchString(line) {
				return c.faultAt(i+1, "%s", slip.advice)
			}
		}
	}
	const advice = "check the indentation from here on, and put quotes around a value that holds \": \" or \" #\" or starts with a symbol"
	m := yamlLine.FindStringSubmatch(err.Error())
	if m == nil {
		return fmt.Errorf("%s: %w", c.path, err)
	}
	line, _ := strconv.Atoi(m[1]) // The parser names no line when it is the first.
	return c.faultAt(max(line, 1), "%s: %s", strings.TrimPrefix(err.Error(), m[0]), advice)
}

// expand puts the environment's values into a scalar. An empty variable is refused like an unset one,
// since an empty where or URL would quietly mean something else.
func expand(text string) (expanded string, err error) {
	expanded = markedVariable.ReplaceAllStringFunc(text, func(match string) string {
		m := markedVariable.FindStringSubmatch(match)
		escaped, name, fallback := m[1] != "", m[2], m[3]
		switch value := os.Getenv(name); {
		case escaped:
			return "${" + name + fallback + "}"
		case value != "":
			return value
		case fallback == "":
			err = fmt.Errorf("the environment variable %s is not set: export it, or write ${%[1]s:-default}", name)
		}
		return strings.TrimPrefix(fallback, ":-")
	})
	return expanded, err
}
