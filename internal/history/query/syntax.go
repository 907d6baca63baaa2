package query

import (
	"strings"
)

// item is one part of a list: a name or value, and what follows it before the next comma.
type item struct{ text, rest string }

// splitList splits at commas. An item's text is in double quotes, or ends at one of stops.
func splitList(list, stops string) ([]item, bool) {
	var items []item
	for more := list != ""; more; {
		var next item
		if strings.HasPrefix(list, `"`) {
			var ok bool
			if next.text, list, ok = cutQuoted(list); !ok {
				return nil, false
			}
		} else if end := strings.IndexAny(list, stops); end >= 0 {
			next.text, list = list[:end], list[end:]
		} else {
			next.text, list = list, ""
		}
		next.rest, list, more = strings.Cut(list, ",")
		items = append(items, next)
	}
	return items, true
}

// splitNested splits at the commas that are outside quotes, parentheses and braces. It fails if those do not pair up.
func splitNested(list string) ([]string, bool) {
	var parts []string
	depth, start := 0, 0
	for i := 0; i < len(list) && depth >= 0; i++ {
		switch c := list[i]; {
		case c == '"' && (i == 0 || strings.IndexByte(".,:({[>! ", list[i-1]) >= 0):
			_, rest, ok := cutQuoted(list[i:])
			if !ok {
				return nil, false
			}
			i = len(list) - len(rest) - 1
		case c == '(' || c == '{':
			depth++
		case c == ')' || c == '}':
			depth--
		case c == ',' && depth == 0:
			parts, start = append(parts, list[start:i]), i+1
		}
	}
	return append(parts, list[start:]), depth == 0
}

// cutQuoted reads the "text" with which s begins. A quote inside is doubled, as in SQL, or follows a backslash.
func cutQuoted(s string) (text, rest string, ok bool) {
	if !strings.HasPrefix(s, `"`) {
		return "", s, false
	}
	var out []byte
	for i := 1; i < len(s); i++ {
		if i+1 < len(s) && (s[i] == '\\' || s[i:i+2] == `""`) {
			i++
		} else if s[i] == '"' {
			return string(out), s[i+1:], true
		}
		out = append(out, s[i])
	}
	return "", s, false
}

// cutName reads the name with which s begins: in double quotes, or up to an arrow or one of stops.
func cutName(s, stops string) (name, rest string) {
	if name, rest, ok := cutQuoted(s); ok {
		return name, rest
	}
	end := len(s)
	if at := strings.IndexAny(s, stops); at >= 0 {
		end = at
	}
	if at := strings.Index(s[:end], "->"); at >= 0 {
		end = at
	}
	return s[:end], s[end:]
}

// inParentheses gives what is between the parentheses that begin and end s.
func inParentheses(s string) (string, bool) {
	s, opened := strings.CutPrefix(s, "(")
	s, closed := strings.CutSuffix(s, ")")
	return s, opened && closed
}
