package parquetfile

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

const magic = "PAR1"

// libraryBounds reports whether parquet-go's own statistics suit a type. For byte arrays it would put whole
// values of any size in the footer, and for floats it leaves out NaN, which Spark sorts last.
func libraryBounds(t parquet.Type) bool {
	return t.Kind() == parquet.Int32 || t.Kind() == parquet.Int64 || t.Kind() == parquet.Boolean
}

// writeFooter ends the file with no page index. parquet-go always writes one, and gives it empty bounds where
// it was told to skip them; Spark and Trino believe those, and skip every page. So its footer is edited on the way.
func (w *Writer) writeFooter() error {
	var tail bytes.Buffer
	w.out.diverted = &tail
	err := w.parquet.Close()
	w.out.diverted = nil
	if err != nil {
		return err
	}
	end := tail.Len() - len(magic) - 4
	start := end - int(binary.LittleEndian.Uint32(tail.Bytes()[end:]))
	var metadata format.FileMetaData
	if err := thrift.Unmarshal(new(thrift.CompactProtocol), tail.Bytes()[start:end], &metadata); err != nil {
		return fmt.Errorf("decode the footer: %w", err)
	}
	for group := range metadata.RowGroups {
		for column := range metadata.RowGroups[group].Columns {
			w.editChunk(&metadata.RowGroups[group].Columns[column], group, column)
		}
	}
	footer, err := thrift.Marshal(new(thrift.CompactProtocol), &metadata)
	if err != nil {
		return fmt.Errorf("encode the footer: %w", err)
	}
	footer = append(binary.LittleEndian.AppendUint32(footer, uint32(len(footer))), magic...)
	if w.out.size == 0 { // A file with no rows has not begun yet.
		footer = append([]byte(magic), footer...)
	}
	_, err = w.out.Write(footer)
	return err
}

// editChunk drops a column chunk's page index, and gives it the bounds that the writer has followed itself.
func (w *Writer) editChunk(chunk *format.ColumnChunk, group, column int) {
	chunk.ColumnIndexOffset, chunk.ColumnIndexLength, chunk.OffsetIndexOffset, chunk.OffsetIndexLength = 0, 0, 0, 0
	if column == len(w.fields) || !w.fields[column].Bounded || libraryBounds(w.fields[column].kind) {
		return
	}
	// An empty bound cannot be told from an absent one.
	if e := w.fields[column].groups[group]; !e.lost && len(e.low.Bytes()) > 0 {
		chunk.MetaData.Statistics.MinValue, chunk.MetaData.Statistics.MaxValue = e.low.Bytes(), e.high.Bytes()
	}
}
