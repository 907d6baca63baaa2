package parquetfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/parquet-go/parquet-go"
)

// ErrDamaged means that a file is not the one that was written.
var ErrDamaged = errors.New("the file is damaged")

// Fetch reads part of a file.
type Fetch func(offset, length int64) ([]byte, error)

// Reader reads a file one row group at a time. No byte is decoded before its checksum has matched.
type Reader struct {
	Description
	summary Summary
	fetch   Fetch
	parquet *parquet.File
	window  window
	// These belong to the loaded group.
	group   int
	decoded [][][]byte
	exact   map[int]map[string]string
	wanted  []bool
}

// window is the part of a file that is in memory.
type window struct {
	offset  int64
	content []byte
}

func (w *window) ReadAt(p []byte, offset int64) (int, error) {
	if offset < w.offset || offset+int64(len(p)) > w.offset+int64(len(w.content)) {
		return 0, fmt.Errorf("bytes from %d on lie outside the row group", offset)
	}
	return copy(p, w.content[offset-w.offset:]), nil
}

// Open reads a file's footer.
func Open(summary Summary, fetch Fetch) (*Reader, error) {
	r := &Reader{summary: summary, fetch: fetch}
	err := r.bring(summary.Footer)
	if err != nil {
		return nil, err
	}
	r.parquet, err = parquet.OpenFile(&r.window, summary.Bytes,
		parquet.SkipMagicBytes(true), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	metadata, _ := r.parquet.Lookup(metadataKey)
	if err := json.Unmarshal([]byte(metadata), &r.Description); err != nil || len(r.parquet.RowGroups()) != len(summary.Groups) {
		return nil, fmt.Errorf("%w: its footer does not describe it", ErrDamaged)
	}
	if r.Format > formatVersion {
		return nil, fmt.Errorf("the file has format %d and this pgstow knows only up to %d: upgrade pgstow", r.Format, formatVersion)
	}
	r.Columns = allTyped(r.Columns)
	return r, nil
}

// Outdated reports whether the file has a format that other engines misread.
func (r *Reader) Outdated() bool { return r.Format < formatVersion }

func (r *Reader) codec(column int) codec {
	if c := r.Columns[column]; r.Format > 1 || c.OID != pgtype.UUIDOID {
		return codecOf(c)
	}
	return codec{print: printUUID}
}

// bring fetches a span into the window.
func (r *Reader) bring(span Span) error {
	content, err := r.fetch(span.Offset, span.Length)
	if err != nil {
		return err
	}
	if !span.matches(content) {
		return fmt.Errorf("%w: the %d bytes from %d on do not match their checksum", ErrDamaged, span.Length, span.Offset)
	}
	r.window = window{span.Offset, content}
	return nil
}

// Load fetches a row group, for Values and Each to decode.
func (r *Reader) Load(group int) error {
	r.group, r.decoded, r.exact = group, make([][][]byte, len(r.Columns)), map[int]map[string]string{}
	r.wanted = nil
	if err := r.bring(r.summary.Groups[group].Span); err != nil {
		return err
	}
	extras, err := r.decode(len(r.Columns), codecOf(Exact))
	if err != nil {
		return err
	}
	for row, extra := range extras {
		if extra == nil {
			continue
		}
		var exact map[string]string
		if err := json.Unmarshal(extra, &exact); err != nil {
			return fmt.Errorf("%w: %s is not JSON: %w", ErrDamaged, ExactColumn, err)
		}
		r.exact[row] = exact
	}
	return nil
}

// Rows counts the rows of the loaded group.
func (r *Reader) Rows() int { return r.summary.Groups[r.group].Rows }

// Narrow says that, until the next Load, only the rows at these places matter. Values may then give nil for others.
func (r *Reader) Narrow(places []int32) {
	r.wanted = make([]bool, r.Rows())
	for _, place := range places {
		r.wanted[place] = true
	}
}

// Values decodes one of Columns in the loaded group.
func (r *Reader) Values(column int) ([][]byte, error) {
	if r.decoded[column] == nil {
		values, err := r.decode(column, r.codec(column))
		if err != nil {
			return nil, err
		}
		for row, exact := range r.exact {
			if text, ok := exact[r.Columns[column].Name]; ok {
				values[row] = []byte(text)
			}
		}
		r.decoded[column] = values
	}
	return r.decoded[column], nil
}

// Each visits the rows of the loaded group. It reuses the row that it passes.
func (r *Reader) Each(visit func(place int, row Row) error) error {
	for column := range r.Columns {
		if _, err := r.Values(column); err != nil {
			return err
		}
	}
	row := make(Row, len(r.Columns))
	for place := range r.Rows() {
		for column := range row {
			row[column] = r.decoded[column][place]
		}
		if err := visit(place, row); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) decode(column int, c codec) ([][]byte, error) {
	source := parquet.NewColumnChunkValueReader(r.parquet.RowGroups()[r.group].ColumnChunks()[column])
	defer source.Close()
	const slabBytes = 64 << 10 // Values share slabs, to spare an allocation each.
	texts, values, slab := make([][]byte, 0, r.Rows()), make([]parquet.Value, 512), []byte{}
	for {
		n, err := source.ReadValues(values)
		for _, v := range values[:n] {
			if v.IsNull() || len(texts) < len(r.wanted) && !r.wanted[len(texts)] {
				texts = append(texts, nil)
				continue
			}
			if cap(slab) < 512 {
				slab = make([]byte, 0, min(slabBytes, 1024+32*r.Rows()))
			}
			slab = c.print(slab, v)
			texts, slab = append(texts, slices.Clip(slab)), slab[len(slab):]
		}
		switch {
		case errors.Is(err, io.EOF) && len(texts) == r.Rows():
			return texts, nil
		case err != nil:
			return nil, fmt.Errorf("%w: column %d has %d of %d values: %w", ErrDamaged, column+1, len(texts), r.Rows(), err)
		}
	}
}
