package iceberg

import (
	"encoding/json"
	"fmt"
	"strings"
)

// metadataFile is the JSON at which the catalog points.
type metadataFile struct {
	FormatVersion    int               `json:"format-version"`
	UUID             string            `json:"table-uuid"`
	Location         string            `json:"location"`
	LastSequence     int64             `json:"last-sequence-number"`
	LastUpdated      int64             `json:"last-updated-ms"`
	LastColumnID     int               `json:"last-column-id"`
	Schemas          []schema          `json:"schemas"`
	CurrentSchema    int               `json:"current-schema-id"`
	PartitionSpecs   json.RawMessage   `json:"partition-specs"`
	DefaultSpec      int               `json:"default-spec-id"`
	LastPartitionID  int               `json:"last-partition-id"`
	SortOrders       json.RawMessage   `json:"sort-orders"`
	DefaultSortOrder int               `json:"default-sort-order-id"`
	Properties       map[string]string `json:"properties"`
	CurrentSnapshot  int64             `json:"current-snapshot-id"`
	Refs             map[string]ref    `json:"refs"`
	Snapshots        []snapshotEntry   `json:"snapshots"`
	SnapshotLog      []logEntry        `json:"snapshot-log"`
}

type ref struct {
	Snapshot int64  `json:"snapshot-id"`
	Type     string `json:"type"`
}

type logEntry struct {
	Snapshot int64 `json:"snapshot-id"`
	Millis   int64 `json:"timestamp-ms"`
}

type snapshotEntry struct {
	logEntry
	Parent   int64             `json:"parent-snapshot-id,omitempty"`
	Sequence int64             `json:"sequence-number"`
	List     string            `json:"manifest-list"`
	Summary  map[string]string `json:"summary"`
	Schema   int               `json:"schema-id"`
}

var properties = map[string]string{
	// Engines then refuse to expire snapshots or to delete files, which only pgstow may do.
	"gc.enabled": "false",
	// Integers are delta-encoded, which not every release of Iceberg's vectorized reader for Spark decodes.
	"read.parquet.vectorization.enabled": "false",
}

func (t Table) encodeMetadata(folder string) []byte {
	const noPartitionField = 999 // Partition fields are numbered from 1000.
	now := t.current()
	m := metadataFile{
		FormatVersion: 2, UUID: t.UUID, Location: t.Root + strings.TrimSuffix(folder, "/"), Properties: properties,
		LastSequence: now.Sequence, LastUpdated: now.Millis, Schemas: t.Schemas, CurrentSchema: now.Schema,
		PartitionSpecs: json.RawMessage(`[{"spec-id":0,"fields":[]}]`), LastPartitionID: noPartitionField,
		SortOrders:      json.RawMessage(`[{"order-id":0,"fields":[]}]`),
		CurrentSnapshot: now.Sequence, Refs: map[string]ref{"main": {now.Sequence, "branch"}},
	}
	for _, f := range t.schema().Fields {
		m.LastColumnID = max(m.LastColumnID, f.ID)
	}
	var parent int64
	for _, s := range t.Snapshots {
		logged := logEntry{s.Sequence, s.Millis}
		m.SnapshotLog = append(m.SnapshotLog, logged)
		m.Snapshots = append(m.Snapshots, snapshotEntry{logged, parent, s.Sequence, t.Root + s.List, s.Summary, s.Schema})
		parent = s.Sequence
	}
	content, _ := json.Marshal(m) // Strings and numbers always marshal.
	return content
}

// summary describes the snapshot whose manifests the table has.
func (t Table) summary(u Update) map[string]string {
	var addedFiles, addedRows int64
	for _, m := range t.Manifests {
		if m.Sequence == u.Sequence {
			addedFiles, addedRows = addedFiles+int64(m.AddedFiles), addedRows+m.AddedRows
		}
	}
	operation := "append"
	if u.Removes {
		operation = "overwrite"
	}
	files, rows, bytes := t.Totals()
	return map[string]string{
		"operation": operation, "added-data-files": fmt.Sprint(addedFiles), "added-records": fmt.Sprint(addedRows),
		"total-data-files": fmt.Sprint(files), "total-records": fmt.Sprint(rows), "total-files-size": fmt.Sprint(bytes),
		"total-delete-files": "0", "total-position-deletes": "0", "total-equality-deletes": "0",
	}
}

// ReadFiles follows a catalog's pointer as an engine does, and gives the rows of each data file by its location.
// A file that is listed twice counts twice.
func ReadFiles(location string, get func(location string) ([]byte, error)) (map[string]int64, error) {
	content, err := get(location)
	if err != nil {
		return nil, err
	}
	var m metadataFile
	if err := json.Unmarshal(content, &m); err != nil {
		return nil, fmt.Errorf("decode %s: %w", location, err)
	}
	for _, s := range m.Snapshots {
		if s.Snapshot == m.CurrentSnapshot {
			return readList(s.List, get)
		}
	}
	return nil, fmt.Errorf("%s lacks its current snapshot", location)
}
