package rowset

import (
	"fmt"
	"regexp"

	"github.com/jackc/pgx/v5/pgtype"
)

// PostgreSQL drops one leading newline each time that it prints or sends an xml value. A value that
// travels between the databases therefore gets that newline back, so that it prints the same on both.

// IsXML reports whether a type is xml or an array of it.
func IsXML(oid uint32) bool { return oid == pgtype.XMLOID || oid == pgtype.XMLArrayOID }

// elementWithNewline matches, in an array's text, the start of an element that begins with a newline.
const elementWithNewline = `([{,]")\n`

var elementStart = regexp.MustCompile(elementWithNewline)

// ProtectXML turns a printed xml value or array into the text that prints that way once it is stored.
func ProtectXML(printed []byte, oid uint32) []byte {
	switch {
	case oid == pgtype.XMLArrayOID && elementStart.Match(printed):
		return elementStart.ReplaceAll(printed, []byte("$1\n\n"))
	case oid == pgtype.XMLOID && len(printed) > 0 && printed[0] == '\n':
		return append([]byte{'\n'}, printed...)
	}
	return printed
}

// ForCopy is the expression to select in a binary COPY, so that the column which receives a value of a type
// prints it the same. An xml value goes as its stored text, declaration included, except for a declared
// encoding other than UTF-8, from which the receiver would convert it.
func ForCopy(value string, oid uint32) string {
	switch oid {
	case pgtype.XMLOID:
		return fmt.Sprintf(`regexp_replace((%s)::text COLLATE "C", '^(<\?xml[^>]*)\sencoding\s*=\s*["''](?!utf-8)[\w.-]*["'']', '\1', 'i')`, value)
	case pgtype.XMLArrayOID:
		return fmt.Sprintf(`regexp_replace((%s)::text, '%s', E'\\1\n\n\n', 'g')::xml[]`, value, elementWithNewline)
	}
	return value
}
