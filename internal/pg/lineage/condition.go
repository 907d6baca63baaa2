package lineage

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/pg"
)

var (
	quotedOrParameter = regexp.MustCompile(`"[^"]*"|'[^']*'|\$\d+`)
	quotedOrWord      = regexp.MustCompile(`(?:"[^"]*")+(?:\s*\.\s*\*?)?|'[^']*'|[A-Za-z_[:^ascii:]][\w$[:^ascii:]]*(?:\s*\.\s*\*?)?`)
)

// Inline writes a condition's parameters into its text, so that it can be part of any statement.
func Inline(c model.Condition) string {
	if len(c.Args) == 0 {
		return c.SQL
	}
	return quotedOrParameter.ReplaceAllStringFunc(c.SQL, func(token string) string {
		if n, err := strconv.Atoi(token[1:]); token[0] == '$' && err == nil && n >= 1 && n <= len(c.Args) {
			return "(" + pg.Literal(c.Args[n-1]) + ")"
		}
		return token
	})
}

// Mentioned lists the columns of a table that SQL may read: all of them if it takes the row as a whole,
// or uses a kind of quoting in which names cannot be told from text.
func Mentioned(sql string, name model.TableName, shape model.Shape) []model.Column {
	names := namesIn(sql)
	if names[name.Name] || strings.ContainsAny(sql, `$\`) || strings.Contains(sql, "--") || strings.Contains(sql, "/*") || strings.Contains(sql, `&"`) {
		return shape.Columns
	}
	return Named(sql, shape)
}

// Named lists the columns whose names stand in SQL.
func Named(sql string, shape model.Shape) []model.Column {
	names := namesIn(sql)
	return slices.DeleteFunc(slices.Clone(shape.Columns), func(c model.Column) bool { return !names[c.Name] })
}

// namesIn finds the names in SQL, except those that only qualify another.
func namesIn(sql string) map[string]bool {
	names := map[string]bool{}
	for _, token := range quotedOrWord.FindAllString(sql, -1) {
		if token[0] == '\'' || strings.HasSuffix(strings.TrimSpace(token), ".") {
			continue
		}
		if parts, err := model.SplitName(strings.TrimRight(token, ".* \t\r\n")); err == nil {
			names[parts[0]] = true
		}
	}
	return names
}

// ErrReadsTables means that SQL which is judged in the archive reads more than the row.
var ErrReadsTables = errors.New("it reads another table, and the archive judges it by the row's own columns alone")

// Compile has the archive plan an expression over one row of a table, and gives its type. It needs no stored table.
// If the archive refuses it, Refusal gives the reason.
func Compile(ctx context.Context, db pg.Querier, name model.TableName, shape model.Shape, expression string) (oid uint32, err error) {
	columns := pg.Join(shape.Columns, func(c model.Column) string { return pg.Ident(c.Name) + " " + c.Type })
	query := fmt.Sprintf("SELECT %s FROM json_to_recordset('[]') AS %s(_stow_state text, _stow_archived_at timestamptz, %s)",
		pg.Enclose(expression), pg.Ident(name.Name), columns)
	var plan string
	if err := db.QueryRow(ctx, "EXPLAIN (FORMAT JSON, COSTS off) "+query).Scan(&plan); err != nil {
		return 0, err
	}
	if strings.Contains(plan, `"Relation Name":`) {
		return 0, ErrReadsTables
	}
	rows, err := db.Query(ctx, query)
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	if fields := rows.FieldDescriptions(); len(fields) == 1 {
		oid = fields[0].DataTypeOID
	}
	rows.Close()
	return oid, rows.Err()
}

// CompileCondition is Compile for a condition.
func CompileCondition(ctx context.Context, db pg.Querier, name model.TableName, shape model.Shape, condition string) error {
	_, err := Compile(ctx, db, name, shape, "CASE WHEN "+pg.Enclose(condition)+" THEN 1 END")
	return err
}

// Refusal is the reason why the archive refused some SQL. It is empty for any other failure, such as a lost connection.
func Refusal(err error) string {
	refused, fromServer := errors.AsType[*pgconn.PgError](err)
	switch {
	case errors.Is(err, ErrReadsTables) || pg.Code(err) == pg.UndefinedTable:
		return ErrReadsTables.Error()
	case fromServer && pg.Rejected(err):
		return refused.Message
	case err != nil && strings.Contains(err.Error(), "arguments, got 0"):
		return "it has a parameter, such as $1: write the value in its place"
	}
	return ""
}
