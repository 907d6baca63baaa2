package tier

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgstow/pgstow/archive"
)

// Keeper changes one table's files. Only the worker that owns the source may have one.
type Keeper struct {
	Files
	Table archive.Table
	// Write runs a transaction that is fenced by the worker's lease.
	Write func(context.Context, func(pgx.Tx) error) error
	// Permit is asked before each step that takes rows from anywhere. An error stops the work.
	Permit func(context.Context) error
	// Done is told of the rows that each step moved or purged.
	Done func(rows int64)
}

// folder is where the table's files go. The names before = are unlikely to be those of columns,
// which query engines would hide behind them.
func (k Keeper) folder() string {
	return "stow_source=" + k.Table.Source + "/stow_table=" + escape(k.Table.Name.String()) + "/"
}

// escape spells a partition's value as Hive does, and stays within the limits on names and keys.
func escape(value string) string {
	const maxBytes = 200
	var out strings.Builder
	for _, c := range []byte(value) {
		if out.Len() >= maxBytes {
			break
		}
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '_' || c == '.' || c == '-' {
			out.WriteByte(c)
		} else {
			fmt.Fprintf(&out, "%%%02X", c)
		}
	}
	return out.String()
}

// eachFile visits the files that the manifest lists now, and then deletes those that the visits replaced.
func (k Keeper) eachFile(ctx context.Context, visit func(file) error) error {
	return k.withCleanUp(ctx, func() error {
		files, err := listFiles(ctx, k.DB, k.Table.ID)
		if err != nil {
			return err
		}
		for _, f := range files {
			if err := visit(f); err != nil {
				return err
			}
		}
		return nil
	})
}
