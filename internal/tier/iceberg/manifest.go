package iceberg

import (
	"bytes"
	"compress/flate"
	_ "embed" // For the Avro schemas.
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/twmb/avro"
	"github.com/twmb/avro/ocf"
)

// The Avro schemas have the fields of Iceberg's specification that are required, and the statistics that pgstow knows.
var (
	//go:embed manifest_entry.avsc
	entryText string
	//go:embed manifest_file.avsc
	listText string

	entrySchema = sync.OnceValue(func() *avro.Schema { return avro.MustParse(entryText) })
	listSchema  = sync.OnceValue(func() *avro.Schema { return avro.MustParse(listText) })
)

// manifest is what a manifest list must say of a manifest.
type manifest struct {
	Key      string `json:"key"`
	Length   int64  `json:"length"`
	Sequence int64  `json:"sequence"`
	// Oldest is the least Sequence of its files.
	Oldest     int64 `json:"oldest"`
	AddedFiles int32 `json:"added_files"`
	OlderFiles int32 `json:"older_files"`
	AddedRows  int64 `json:"added_rows"`
	OlderRows  int64 `json:"older_rows"`
	DataBytes  int64 `json:"data_bytes"`
}

type listRecord struct {
	Path          string `avro:"manifest_path"`
	Length        int64  `avro:"manifest_length"`
	Spec          int32  `avro:"partition_spec_id"`
	Content       int32  `avro:"content"`
	Sequence      int64  `avro:"sequence_number"`
	MinSequence   int64  `avro:"min_sequence_number"`
	Snapshot      int64  `avro:"added_snapshot_id"`
	AddedFiles    int32  `avro:"added_files_count"`
	ExistingFiles int32  `avro:"existing_files_count"`
	DeletedFiles  int32  `avro:"deleted_files_count"`
	AddedRows     int64  `avro:"added_rows_count"`
	ExistingRows  int64  `avro:"existing_rows_count"`
	DeletedRows   int64  `avro:"deleted_rows_count"`
}

// The values of entryRecord.Status.
const (
	existing = 0
	added    = 1
)

type entryRecord struct {
	Status       int32      `avro:"status"`
	Snapshot     *int64     `avro:"snapshot_id"`
	Sequence     *int64     `avro:"sequence_number"`
	FileSequence *int64     `avro:"file_sequence_number"`
	File         fileRecord `avro:"data_file"`
}

type fileRecord struct {
	Content     int32           `avro:"content"`
	Path        string          `avro:"file_path"`
	Format      string          `avro:"file_format"`
	Partition   struct{}        `avro:"partition"`
	Rows        int64           `avro:"record_count"`
	Bytes       int64           `avro:"file_size_in_bytes"`
	ValueCounts *[]pair[int64]  `avro:"value_counts"`
	NullCounts  *[]pair[int64]  `avro:"null_value_counts"`
	Lower       *[]pair[[]byte] `avro:"lower_bounds"`
	Upper       *[]pair[[]byte] `avro:"upper_bounds"`
}

// pair is an entry of a map by field ID.
type pair[V int64 | []byte] struct {
	Key   int32 `avro:"key"`
	Value V     `avro:"value"`
}

func (f DataFile) record(root string) fileRecord {
	values, nulls, lower, upper := []pair[int64]{}, []pair[int64]{}, []pair[[]byte]{}, []pair[[]byte]{}
	for _, r := range f.Ranges {
		id := int32(r.Field)
		lower, upper = append(lower, pair[[]byte]{id, r.Lower}), append(upper, pair[[]byte]{id, r.Upper})
		if !r.Nulls { // Otherwise their number is unknown.
			values, nulls = append(values, pair[int64]{id, f.Rows}), append(nulls, pair[int64]{id, 0})
		}
	}
	return fileRecord{Path: root + f.Key, Format: "PARQUET", Rows: f.Rows, Bytes: f.Bytes, ValueCounts: &values, NullCounts: &nulls, Lower: &lower, Upper: &upper}
}

func (t Table) encodeManifest(u Update, files []DataFile) (manifest, []byte, error) {
	m := manifest{Key: u.newKey("-manifest.avro"), Sequence: u.Sequence, Oldest: u.Sequence}
	entries := make([]entryRecord, len(files))
	for i, f := range files {
		entries[i] = entryRecord{existing, &f.Sequence, &f.Sequence, &f.Sequence, f.record(t.Root)}
		m.Oldest, m.DataBytes = min(m.Oldest, f.Sequence), m.DataBytes+f.Bytes
		if f.Sequence == u.Sequence {
			entries[i].Status, m.AddedFiles, m.AddedRows = added, m.AddedFiles+1, m.AddedRows+f.Rows
		} else {
			m.OlderFiles, m.OlderRows = m.OlderFiles+1, m.OlderRows+f.Rows
		}
	}
	fields, _ := json.Marshal(t.schema()) // Strings and numbers always marshal.
	content, err := encode(entrySchema(), entries, map[string][]byte{
		"schema": fields, "schema-id": fmt.Append(nil, t.schema().ID), "partition-spec": []byte("[]"), "partition-spec-id": []byte("0"),
		"format-version": []byte("2"), "content": []byte("data"),
	})
	m.Length = int64(len(content))
	return m, content, err
}

func (t Table) encodeList() ([]byte, error) {
	var records []listRecord
	for _, group := range slices.Sorted(maps.Keys(t.Manifests)) {
		m := t.Manifests[group]
		records = append(records, listRecord{
			Path: t.Root + m.Key, Length: m.Length, Sequence: m.Sequence, MinSequence: m.Oldest, Snapshot: m.Sequence,
			AddedFiles: m.AddedFiles, ExistingFiles: m.OlderFiles, AddedRows: m.AddedRows, ExistingRows: m.OlderRows,
		})
	}
	sequence := fmt.Append(nil, t.current().Sequence)
	return encode(listSchema(), records, map[string][]byte{"snapshot-id": sequence, "sequence-number": sequence, "format-version": []byte("2")})
}

func encode[R listRecord | entryRecord](schema *avro.Schema, records []R, header map[string][]byte) ([]byte, error) {
	var out bytes.Buffer
	w, err := ocf.NewWriter(&out, schema, ocf.WithMetadata(header), ocf.WithCodec(ocf.DeflateCodec(flate.BestSpeed)))
	if err != nil {
		return nil, fmt.Errorf("begin an Avro file: %w", err)
	}
	for i := range records {
		if err := w.Encode(&records[i]); err != nil {
			return nil, fmt.Errorf("write an Avro record: %w", err)
		}
	}
	if err := w.Close(); err != nil {
		return nil, fmt.Errorf("end an Avro file: %w", err)
	}
	return out.Bytes(), nil
}

func decode[R listRecord | entryRecord](location string, get func(string) ([]byte, error)) ([]R, error) {
	content, err := get(location)
	if err != nil {
		return nil, err
	}
	r, err := ocf.NewReader(bytes.NewReader(content))
	if err != nil {
		return nil, fmt.Errorf("decode %s: %w", location, err)
	}
	var records []R
	for {
		var record R
		if err := r.Decode(&record); errors.Is(err, io.EOF) {
			return records, nil
		} else if err != nil {
			return nil, fmt.Errorf("decode %s: %w", location, err)
		}
		records = append(records, record)
	}
}

func readList(location string, get func(string) ([]byte, error)) (map[string]int64, error) {
	manifests, err := decode[listRecord](location, get)
	if err != nil {
		return nil, err
	}
	rows := map[string]int64{}
	for _, m := range manifests {
		entries, err := decode[entryRecord](m.Path, get)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			rows[e.File.Path] += e.File.Rows
		}
	}
	return rows, nil
}
