package tier

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/klauspost/compress/s2"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// newTempFile makes a file on local disk, which discardTempFile removes.
func newTempFile() (*os.File, error) {
	f, err := os.CreateTemp("", "pgstow-tier-")
	if err != nil {
		return nil, fmt.Errorf("tiering needs a temporary folder that it can write (set TMPDIR): %w", err)
	}
	_ = os.Remove(f.Name()) // Where the system allows this, not even a crash leaves the file behind.
	return f, nil
}

func discardTempFile(f *os.File) {
	_ = f.Close()
	_ = os.Remove(f.Name())
}

// spool keeps rows on local disk, as the input of a COPY. Writing it costs a fraction of what Parquet does.
type spool struct {
	file *os.File
	out  *s2.Writer
	// taken is the digest of the rows that were added.
	taken digester
}

func newSpool() (*spool, error) {
	f, err := newTempFile()
	if err != nil {
		return nil, err
	}
	return &spool{file: f, out: s2.NewWriter(f, s2.WriterConcurrency(1))}, nil
}

func (s *spool) discard() { discardTempFile(s.file) }

// add appends the rows at some places of values that are given column by column.
func (s *spool) add(values [][][]byte, places []int32) error {
	var line []byte
	row := make(parquetfile.Row, len(values))
	for _, place := range places {
		for column := range row {
			row[column] = values[column][place]
		}
		if err := s.taken.add(row); err != nil {
			return err
		}
		line = pg.AppendCopyText(line[:0], row)
		if _, err := s.out.Write(line); err != nil {
			return fmt.Errorf("set tiered rows aside in TMPDIR: %w", err)
		}
	}
	return nil
}

// copyInto sends the rows to a table. columns is the SQL list of the columns that they fill.
func (s *spool) copyInto(ctx context.Context, conn *pgconn.PgConn, table, columns string) error {
	if err := s.out.Flush(); err != nil {
		return fmt.Errorf("set tiered rows aside in TMPDIR: %w", err)
	}
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	_, err := conn.CopyFrom(ctx, s2.NewReader(bufio.NewReader(s.file)), fmt.Sprintf("COPY %s (%s) FROM STDIN", table, columns))
	return err
}
