package parquetfile

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash"
	"io"
	"slices"

	"github.com/parquet-go/parquet-go"
)

// A row group is what a lookup must fetch and decode, and all that a writer holds in memory.
const (
	groupRows  = 1 << 16
	groupBytes = 16 << 20
)

// Writer writes one zstd Parquet file.
type Writer struct {
	out     *spanWriter
	parquet *parquet.GenericWriter[any]
	fields  []field
	summary Summary
	// rows and bytes count the open group.
	rows, bytes int
	values      parquet.Row
	printed     []byte
}

type field struct {
	Column
	codec
	kind        parquet.Type
	group, file extent
	// groups has the extent of each finished row group, if the column is Bounded.
	groups []extent
}

// inOrder keeps a group's fields in the table's order, where parquet.Group would sort them by name.
type inOrder struct {
	parquet.Group
	fields []parquet.Field
}

func (g *inOrder) Fields() []parquet.Field { return g.fields }

func (g *inOrder) add(c Column, node parquet.Node) {
	g.Group[c.Name] = parquet.FieldID(parquet.Optional(node), c.FieldID())
	g.fields = append(g.fields, parquet.Group{c.Name: g.Group[c.Name]}.Fields()...)
}

// NewWriter begins a file.
func NewWriter(out io.Writer, d Description) *Writer {
	w := &Writer{out: &spanWriter{Writer: out, whole: sha256.New(), part: sha256.New()}}
	root := &inOrder{Group: parquet.Group{}}
	d.Format, d.Columns = formatVersion, allTyped(d.Columns)
	w.summary.Columns = d.Columns
	metadata, _ := json.Marshal(d) // Strings and numbers always marshal.
	options := []parquet.WriterOption{
		parquet.Compression(&parquet.Zstd), parquet.KeyValueMetadata(metadataKey, string(metadata)),
		parquet.DataPageVersion(1), parquet.PageBufferSize(min(256<<10, groupBytes/len(d.Columns))),
		parquet.WriteBufferSize(0), // So that a group's bytes have all arrived when it ends.
	}
	for _, column := range d.Columns {
		c := codecOf(column)
		column.Bounded = column.Bounded && c.ordered
		w.fields = append(w.fields, field{Column: column, codec: c, kind: c.node.Type()})
	}
	for _, column := range append(slices.Clip(d.Columns), Exact) {
		node := codecOf(column).node
		root.add(column, node)
		if !libraryBounds(node.Type()) {
			options = append(options, parquet.SkipPageBounds(column.Name), parquet.SkipPageStatistics(column.Name))
		}
	}
	w.parquet = parquet.NewGenericWriter[any](w.out, append(options, parquet.NewSchema("pgstow", root))...)
	return w
}

// Write adds a row, and keeps no reference to it.
func (w *Writer) Write(row Row) error {
	var exact map[string]string
	w.values = w.values[:0]
	for i, text := range row {
		value, same := w.encode(&w.fields[i], text)
		if !same {
			if exact == nil {
				exact = map[string]string{}
			}
			exact[w.fields[i].Name] = string(text)
		}
		w.push(value)
		w.bytes += len(text) + 16 // A reader spends about that on each value, however short.
	}
	var extra parquet.Value
	if exact != nil {
		spelled, _ := json.Marshal(exact) // Strings always marshal.
		extra = parquet.ByteArrayValue(spelled)
	}
	w.push(extra)
	if _, err := w.parquet.WriteRows([]parquet.Row{w.values}); err != nil {
		return fmt.Errorf("write Parquet: %w", err)
	}
	if w.rows++; w.rows >= groupRows || w.bytes >= groupBytes {
		return w.endGroup()
	}
	return nil
}

// encode gives the Parquet value for a text, and whether it prints back as that text.
func (w *Writer) encode(f *field, text []byte) (value parquet.Value, same bool) {
	same = true
	if text != nil {
		var fits bool
		if value, fits = f.parse(text); !fits {
			f.group.lost = true
			return parquet.Value{}, false
		}
		w.printed = f.print(w.printed[:0], value)
		same = bytes.Equal(w.printed, text)
	}
	if f.Bounded {
		f.group.add(f.kind, value)
	}
	return value, same
}

func (w *Writer) push(value parquet.Value) {
	defined := 1
	if value.IsNull() {
		defined = 0
	}
	w.values = append(w.values, value.Level(0, defined, len(w.values)))
}

func (w *Writer) endGroup() error {
	if w.rows == 0 {
		return nil
	}
	if err := w.parquet.Flush(); err != nil {
		return fmt.Errorf("write Parquet: %w", err)
	}
	group := Group{Span: w.out.cut(), Rows: w.rows, Bounds: Bounds{}}
	for i := range w.fields {
		if f := &w.fields[i]; f.Bounded {
			f.group.record(group.Bounds, f)
			f.file.merge(f.kind, f.group)
			f.groups, f.group = append(f.groups, f.group), extent{}
		}
	}
	w.summary.Groups = append(w.summary.Groups, group)
	w.summary.Rows += int64(w.rows)
	w.rows, w.bytes = 0, 0
	return nil
}

// Size is the number of bytes written so far.
func (w *Writer) Size() int64 { return w.out.size }

// Rows is the number of rows written so far.
func (w *Writer) Rows() int64 { return w.summary.Rows + int64(w.rows) }

// Close ends the file.
func (w *Writer) Close() (Summary, error) {
	if err := w.endGroup(); err != nil {
		return Summary{}, err
	}
	if err := w.writeFooter(); err != nil {
		return Summary{}, fmt.Errorf("write Parquet: %w", err)
	}
	s := w.summary
	s.Footer, s.Bytes, s.SHA256, s.Bounds = w.out.cut(), w.out.size, hex.EncodeToString(w.out.whole.Sum(nil)), Bounds{}
	for i := range w.fields {
		if f := &w.fields[i]; f.Bounded {
			f.file.record(s.Bounds, f)
		}
	}
	return s, nil
}

// spanWriter takes the checksum of a whole file, and of each span of it.
type spanWriter struct {
	io.Writer
	whole, part hash.Hash
	start, size int64
	// diverted, while it is set, takes what is written instead.
	diverted *bytes.Buffer
}

func (s *spanWriter) Write(p []byte) (int, error) {
	if s.diverted != nil {
		return s.diverted.Write(p)
	}
	n, err := s.Writer.Write(p)
	s.whole.Write(p[:n])
	s.part.Write(p[:n])
	s.size += int64(n)
	return n, err
}

func (s *spanWriter) cut() Span {
	span := Span{s.start, s.size - s.start, hex.EncodeToString(s.part.Sum(nil))}
	s.start = s.size
	s.part.Reset()
	return span
}
