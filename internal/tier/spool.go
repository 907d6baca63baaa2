package tier

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/s2"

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

// spool keeps groups of rows on local disk until they are read back. Writing it costs a fraction of what Parquet does.
type spool struct {
	file    *os.File
	out     *s2.Writer
	columns int
	// groups has the rows and the bytes of each group, and taken stands for all of the rows.
	groups []struct{ rows, bytes int }
	taken  digester
}

func newSpool(columns int) (*spool, error) {
	f, err := newTempFile()
	if err != nil {
		return nil, err
	}
	return &spool{file: f, out: s2.NewWriter(f, s2.WriterConcurrency(1)), columns: columns}, nil
}

func (s *spool) discard() { discardTempFile(s.file) }

// add appends, as one group, the rows at some places of values that are given column by column.
func (s *spool) add(values [][][]byte, places []int32) error {
	row, bytes := make(parquetfile.Row, len(values)), 0
	for _, place := range places {
		for column := range row {
			row[column] = values[column][place]
		}
		if err := s.taken.add(row); err != nil {
			return err
		}
		n, err := s.out.Write(s.taken.spelled)
		if bytes += n; err != nil {
			return fmt.Errorf("set tiered rows aside in TMPDIR: %w", err)
		}
	}
	s.groups = append(s.groups, struct{ rows, bytes int }{len(places), bytes})
	return nil
}

// each reads the groups back, column by column.
func (s *spool) each(visit func(values [][][]byte) error) error {
	if err := s.out.Flush(); err != nil {
		return fmt.Errorf("set tiered rows aside in TMPDIR: %w", err)
	}
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	in := s2.NewReader(bufio.NewReader(s.file))
	for _, group := range s.groups {
		spelled := make([]byte, group.bytes)
		if _, err := io.ReadFull(in, spelled); err != nil {
			return fmt.Errorf("read back the tiered rows that were set aside: %w", err)
		}
		values, err := unspell(spelled, group.rows, s.columns)
		if err != nil {
			return err
		}
		if err := visit(values); err != nil {
			return err
		}
	}
	return nil
}

// unspell reads rows as digester.add spells them.
func unspell(spelled []byte, rows, columns int) ([][][]byte, error) {
	values := make([][][]byte, columns)
	for column := range values {
		values[column] = make([][]byte, rows)
	}
	for i := range rows * columns {
		length, n := binary.Uvarint(spelled)
		if n <= 0 || length > uint64(len(spelled)-n+1) {
			return nil, errors.New("the tiered rows that were set aside in TMPDIR are damaged")
		}
		if spelled = spelled[n:]; length > 0 {
			values[i%columns][i/columns], spelled = spelled[:length-1], spelled[length-1:]
		}
	}
	return values, nil
}
