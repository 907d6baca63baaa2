package pg

import (
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Ident quotes a name for SQL, joining its parts with dots.
func Ident(parts ...string) string { return pgx.Identifier(parts).Sanitize() }

// Table quotes a table's name for SQL.
func Table(name model.TableName) string { return Ident(name.Schema, name.Name) }

// Literal quotes a value for the few statements that take no parameters, such as COPY and DDL.
func Literal(text string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`, "\x00", "").Replace(text) + "'"
}

// Enclose puts a user's SQL, which model.CheckCondition has passed, in parentheses. The line breaks end a trailing comment.
func Enclose(sql string) string { return "(\n" + strings.TrimSpace(sql) + "\n)" }

// Join formats each item and joins the results with commas.
func Join[T any](items []T, format func(T) string) string {
	return strings.Join(Each(items, format), ", ")
}

// Each formats each item.
func Each[T any](items []T, format func(T) string) []string {
	out := make([]string, len(items))
	for i, item := range items {
		out[i] = format(item)
	}
	return out
}

// Names lists columns for SQL, each led by prefix, which is empty or an alias and a dot.
func Names(prefix string, columns []model.Column) string {
	return Join(columns, func(c model.Column) string { return prefix + Ident(c.Name) })
}

// RowEstimate is an expression for the rows of the pg_class entry c: the running count where there is one,
// since it follows deletes sooner than the planner's figure does.
const RowEstimate = `CASE WHEN pg_stat_get_tuples_inserted(c.oid) > 0 OR pg_stat_get_live_tuples(c.oid) > 0
	THEN pg_stat_get_live_tuples(c.oid) ELSE greatest(c.reltuples, 0)::bigint END`
