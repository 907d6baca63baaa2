// Package iceberg writes the metadata of an unpartitioned Iceberg table, in format version 2, over
// Parquet files that exist already. It touches neither the object store nor the catalog.
//
// The files are divided into groups with one manifest each, so a change rewrites only its own groups.
// A snapshot that removes a file expires all earlier ones, and records nothing of that file: a purge
// must leave neither its rows nor their bounds behind. So there are no delete files, and no deleted entries.
package iceberg

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
)

// KeptSnapshots is how many snapshots stay while files are only added, for queries that are under way.
const KeptSnapshots = 10

// Field is a column of the table. Every column may be NULL.
type Field struct {
	ID       int    `json:"id"`
	Name     string `json:"name"`
	Required bool   `json:"required"`
	Type     string `json:"type"`
	Doc      string `json:"doc,omitempty"`
}

// DataFile is a Parquet file of the table.
type DataFile struct {
	// Key is relative to the table's Root.
	Key         string
	Rows, Bytes int64
	// Sequence is that of the snapshot that added it.
	Sequence int64
	Ranges   []Range
}

// Range is the least and greatest value of a field in a file, in Iceberg's binary form.
type Range struct {
	Field        int
	Lower, Upper []byte
	Nulls        bool
}

// Table is what must be remembered of a table to write its next snapshot. The archive stores it as JSON.
type Table struct {
	UUID string `json:"uuid"`
	// Root is the object store's URL, with a final slash.
	Root    string   `json:"root"`
	Schemas []schema `json:"schemas"`
	// Snapshots ends with the current one.
	Snapshots []snapshot `json:"snapshots"`
	// Manifests has the current snapshot's, by group.
	Manifests map[string]manifest `json:"manifests"`
}

type schema struct {
	Type   string  `json:"type"`
	ID     int     `json:"schema-id"`
	Fields []Field `json:"fields"`
}

type snapshot struct {
	// Sequence is also its ID.
	Sequence int64             `json:"sequence"`
	Millis   int64             `json:"millis"`
	Schema   int               `json:"schema"`
	Summary  map[string]string `json:"summary"`
	// Metadata and List are the keys of its metadata file and its manifest list.
	Metadata string `json:"metadata"`
	List     string `json:"list"`
	// Superseded lists the manifests that no later snapshot uses.
	Superseded []string `json:"superseded,omitempty"`
}

func (s snapshot) keys() []string { return append([]string{s.Metadata, s.List}, s.Superseded...) }

// Update describes the next snapshot.
type Update struct {
	// Root and Folder, which is relative to it, say where the metadata goes. Both end in a slash.
	Root, Folder string
	// Sequence is greater than any before.
	Sequence int64
	Time     time.Time
	Fields   []Field
	// Groups has all the files of each group that changes. With Whole, it has every group.
	Groups map[string][]DataFile
	Whole  bool
	// Removes says that a file leaves the table, or that the earlier snapshots can no longer be read.
	Removes bool
}

// Commit is what makes an update real: store the Objects, point the catalog at Table, then delete the Expired keys.
type Commit struct {
	Table   Table
	Objects map[string][]byte
	Expired []string
}

// Exists reports whether the table has a snapshot.
func (t Table) Exists() bool { return len(t.Snapshots) > 0 }

func (t Table) current() snapshot { return t.Snapshots[len(t.Snapshots)-1] }

// MetadataKey is the key of the current metadata file.
func (t Table) MetadataKey() string { return t.current().Metadata }

// Location is the catalog's pointer, or empty if the table does not exist.
func (t Table) Location() string {
	if !t.Exists() {
		return ""
	}
	return t.Root + t.MetadataKey()
}

// Totals counts the files, rows and bytes of the current snapshot.
func (t Table) Totals() (files, rows, bytes int64) {
	for _, m := range t.Manifests {
		files, rows, bytes = files+int64(m.AddedFiles+m.OlderFiles), rows+m.AddedRows+m.OlderRows, bytes+m.DataBytes
	}
	return files, rows, bytes
}

// Keys lists every object that the table's snapshots use, apart from the data files.
func (t Table) Keys() []string {
	var keys []string
	for _, s := range t.Snapshots {
		keys = append(keys, s.keys()...)
	}
	for _, m := range t.Manifests {
		keys = append(keys, m.Key)
	}
	return keys
}

// Next works out the table after an update, and leaves t as it is.
func (t Table) Next(u Update) (Commit, error) {
	c := Commit{Objects: map[string][]byte{}, Table: Table{
		UUID: t.UUID, Root: u.Root, Schemas: t.schemasWith(u.Fields), Snapshots: slices.Clone(t.Snapshots), Manifests: map[string]manifest{},
	}}
	if c.Table.UUID == "" {
		c.Table.UUID = uuid.NewString()
	}
	now := snapshot{
		Sequence: u.Sequence, Millis: u.Time.UnixMilli(), Schema: c.Table.schema().ID,
		Metadata: u.newKey(".metadata.json"), List: u.newKey("-list.avro"),
	}
	if t.Exists() {
		now.Millis = max(now.Millis, t.current().Millis+1) // Readers refuse a log that goes back in time.
	}
	if err := c.replaceManifests(t.Manifests, u); err != nil {
		return Commit{}, err
	}
	now.Summary = c.Table.summary(u)
	c.Table.Snapshots = append(c.Table.Snapshots, now)
	if u.Removes {
		c.keepSnapshots(1)
	} else {
		c.keepSnapshots(KeptSnapshots)
	}
	var err error
	if c.Objects[now.List], err = c.Table.encodeList(); err != nil {
		return Commit{}, err
	}
	c.Objects[now.Metadata] = c.Table.encodeMetadata(u.Folder)
	return c, nil
}

// newKey never repeats, so an object is written only once, even after a crash. Trino wants a number and a UUID.
func (u Update) newKey(ending string) string {
	return fmt.Sprintf("%smetadata/%05d-%s%s", u.Folder, u.Sequence, uuid.NewString(), ending)
}

func (t Table) schema() schema { return t.Schemas[len(t.Schemas)-1] }

func (t Table) schemasWith(fields []Field) []schema {
	if len(t.Schemas) == 0 {
		return []schema{{"struct", 0, fields}}
	}
	if slices.Equal(t.schema().Fields, fields) {
		return slices.Clone(t.Schemas)
	}
	return append(slices.Clone(t.Schemas), schema{"struct", t.schema().ID + 1, fields})
}

func (c *Commit) replaceManifests(before map[string]manifest, u Update) error {
	for _, group := range slices.Sorted(maps.Keys(before)) {
		if _, changes := u.Groups[group]; !changes && !u.Whole {
			c.Table.Manifests[group] = before[group]
			continue
		}
		last := &c.Table.Snapshots[len(c.Table.Snapshots)-1]
		last.Superseded = append(slices.Clip(last.Superseded), before[group].Key)
	}
	for group, files := range u.Groups {
		if len(files) == 0 {
			continue
		}
		m, content, err := c.Table.encodeManifest(u, files)
		if err != nil {
			return err
		}
		c.Table.Manifests[group], c.Objects[m.Key] = m, content
	}
	return nil
}

// keepSnapshots expires all but the newest, and the schemas that only they had.
func (c *Commit) keepSnapshots(count int) {
	t := &c.Table
	for ; len(t.Snapshots) > count; t.Snapshots = t.Snapshots[1:] {
		c.Expired = append(c.Expired, t.Snapshots[0].keys()...)
	}
	t.Schemas = slices.DeleteFunc(t.Schemas, func(s schema) bool { return s.ID < t.Snapshots[0].Schema })
}
