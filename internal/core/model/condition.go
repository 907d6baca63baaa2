package model

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const maxConditionBytes = 64 << 10

var (
	// sqlToken matches what can hide a parenthesis from PostgreSQL's lexer, or change how a quote is
	// read. Names come whole, so that the e in "type'x'" and the $ in "a$b$" start nothing.
	sqlToken = regexp.MustCompile(`[Ee]'|[A-Za-z_[:^ascii:]][\w$[:^ascii:]]*|\$(?:[A-Za-z_[:^ascii:]][\w[:^ascii:]]*)?\$|--|/\*|['"();]`)
	// An escape string that is continued on another line keeps its backslash escapes.
	escapeStringRest = regexp.MustCompile(`^(?s:[^'\\]|\\.|''|'(?:[ \t\f\v]|--[^\n\r]*)*[\n\r](?:[\s\v]|--[^\n\r]*[\n\r])*')*'`)
	commentMark      = regexp.MustCompile(`/\*|\*/`)
)

// CheckCondition refuses SQL that could reach outside the parentheses that pgstow puts around it.
// Whether it means anything is for PostgreSQL to say.
func CheckCondition(sql string) error {
	if len(sql) > maxConditionBytes || strings.ContainsRune(sql, 0) {
		return fmt.Errorf("a condition is text of at most %d KiB", maxConditionBytes>>10)
	}
	depth := 0
	for at := sqlToken.FindStringIndex(sql); at != nil; at = sqlToken.FindStringIndex(sql) {
		token := sql[at[0]:at[1]]
		var err error
		if sql, err = skipQuoted(token, sql[at[1]:]); err != nil {
			return err
		}
		switch token {
		case ";":
			return errors.New("it holds a semicolon: write one SQL condition, such as status = 'closed'")
		case "(":
			depth++
		case ")":
			if depth--; depth < 0 {
				return errors.New("it closes a parenthesis that it did not open")
			}
		}
	}
	if depth > 0 {
		return errors.New("it leaves a parenthesis open")
	}
	return nil
}

// skipQuoted returns what follows the string, name or comment that token opens, if it opens one.
func skipQuoted(token, rest string) (string, error) {
	end := 0
	switch {
	case token == "--":
		if end = strings.IndexAny(rest, "\n\r"); end < 0 {
			return "", errors.New("it ends inside a -- comment: remove the comment, or write /* ... */")
		}
	case token == "/*":
		return skipComment(rest)
	case token == "E'" || token == "e'":
		if end = len(escapeStringRest.FindString(rest)); end == 0 {
			return "", errors.New("it leaves an E'' string open")
		}
	case token == "'" || token == `"` || token[0] == '$':
		if end = strings.Index(rest, token); end < 0 {
			return "", fmt.Errorf("it leaves a %s quote open", token)
		}
		end += len(token)
	}
	return rest[end:], nil
}

func skipComment(rest string) (string, error) {
	for depth := 1; depth > 0; {
		at := commentMark.FindStringIndex(rest)
		if at == nil {
			return "", errors.New("it leaves a /* comment open")
		}
		if rest[at[0]] == '/' {
			depth++
		} else {
			depth--
		}
		rest = rest[at[1]:]
	}
	return rest, nil
}
