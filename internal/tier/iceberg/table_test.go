package iceberg_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgstow/pgstow/internal/tier/iceberg"
)

const root = "s3://history/tier/"

// Two years of daily runs add a file each, rename a column now and then, and in the second year purge the oldest file.
func TestMetadataStaysBoundedAndListsExactlyTheFiles(t *testing.T) {
	t.Parallel()
	var table iceberg.Table
	store, groups, want := map[string][]byte{}, map[string][]iceberg.DataFile{}, map[string]int64{}
	get := func(location string) ([]byte, error) {
		if content, ok := store[strings.TrimPrefix(location, root)]; ok {
			return content, nil
		}
		return nil, fmt.Errorf("%s is missing", location)
	}
	month := func(day int) string { return fmt.Sprint(day / 30) }
	var earlier string
	for day := range 730 {
		u := iceberg.Update{Root: root, Folder: "t/", Sequence: int64(day + 1), Time: time.Unix(1e9, 0), Removes: day >= 365,
			Fields: []iceberg.Field{{ID: 1, Name: fmt.Sprint("name", day/7), Type: "long"}}}
		f := iceberg.DataFile{Key: fmt.Sprint(day, ".parquet"), Rows: int64(day + 1), Bytes: 9, Sequence: u.Sequence}
		groups[month(day)], want[root+f.Key] = append(groups[month(day)], f), f.Rows
		u.Groups = map[string][]iceberg.DataFile{month(day): groups[month(day)]}
		if u.Removes {
			oldest := month(day - 365)
			delete(want, root+groups[oldest][0].Key)
			groups[oldest] = groups[oldest][1:]
			u.Groups[oldest] = groups[oldest]
		}
		commit, err := table.Next(u)
		if err != nil {
			t.Fatal(err)
		}
		maps.Copy(store, commit.Objects)
		for _, key := range commit.Expired {
			delete(store, key)
		}
		earlier, table = table.Location(), commit.Table
		keys := table.Keys()
		if slices.Sort(keys); !slices.Equal(keys, slices.Sorted(maps.Keys(store))) || len(keys) > 14+3*iceberg.KeptSnapshots || len(store[table.MetadataKey()]) > 8000 {
			t.Fatalf("on day %d the store has %d objects, the table uses %d, and its metadata has %d bytes", day, len(store), len(keys), len(store[table.MetadataKey()]))
		}
		if day%73 != 72 {
			continue
		}
		if got, err := iceberg.ReadFiles(table.Location(), get); !maps.Equal(got, want) {
			t.Fatalf("on day %d the table lists %d files, want %d: %v", day, len(got), len(want), err)
		}
		if _, err := iceberg.ReadFiles(earlier, get); (err != nil) != u.Removes {
			t.Fatalf("on day %d the snapshot before gives %v", day, err)
		}
	}
}

func TestNextLeavesTheTableAsItIs(t *testing.T) {
	t.Parallel()
	u := iceberg.Update{Root: root, Sequence: 1, Fields: []iceberg.Field{{ID: 1, Name: "a", Type: "int"}}, Groups: map[string][]iceberg.DataFile{"g": {{Key: "f"}}}}
	first, err := iceberg.Table{}.Next(u)
	if err != nil {
		t.Fatal(err)
	}
	before, _ := json.Marshal(first.Table)
	u.Sequence, u.Removes, u.Fields = 2, true, []iceberg.Field{{ID: 1, Name: "b", Type: "long"}}
	second, err := first.Table.Next(u)
	if after, _ := json.Marshal(first.Table); !bytes.Equal(before, after) || len(second.Expired) != 3 || err != nil {
		t.Errorf("%s became %s; %d objects expired, %v", before, after, len(second.Expired), err)
	}
}
