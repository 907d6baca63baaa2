//go:build unix

package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"

	"github.com/pgstow/pgstow/test/pgtest"
)

const marker = "zz-marker@example.com"

// tablesWithMarker searches every table of the archive. Binary columns print in hex.
func (s *site) tablesWithMarker() string {
	return s.archive.Value(`
		SELECT string_agg(DISTINCT regexp_replace(relname, '_\d+', '', 'g'), ' ') FROM pg_class c
		WHERE relkind = 'r' AND relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
		AND query_to_xml(format('SELECT 1 FROM %s r WHERE strpos(r::text, %L) + strpos(r::text, %L) > 0', c.oid::regclass, $1::text, encode($1::text::bytea, 'hex')),
		                 true, true, '')::text <> ''`, marker)
}

// filesWithMarker searches every file of the node's folder and of the object store in it, and decodes those in Parquet.
func (s *site) filesWithMarker() (found []string) {
	s.Helper()
	pgtest.Must(s, filepath.WalkDir(s.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		if err == nil && filepath.Ext(path) == ".parquet" {
			content, err = decoded(content)
		}
		if bytes.Contains(content, []byte(marker)) {
			found = append(found, filepath.Ext(path))
		}
		return err
	}))
	return found
}

// decoded appends a Parquet file's values to it.
func decoded(file []byte) ([]byte, error) {
	reader := parquet.NewReader(bytes.NewReader(file))
	defer reader.Close()
	for rows := make([]parquet.Row, 100); ; {
		n, err := reader.ReadRows(rows)
		if file = fmt.Append(slices.Clip(file), rows[:n]); errors.Is(err, io.EOF) {
			return file, nil
		} else if err != nil {
			return nil, err
		}
	}
}

func TestAnErasedValueIsNowhere(t *testing.T) {
	s := newSite(t)
	s.source.Exec(`CREATE TABLE people (email text PRIMARY KEY, at timestamptz); CREATE TABLE notes (id int PRIMARY KEY, email text REFERENCES people);
		INSERT INTO people VALUES ('other', '2020-01-01'), ('` + marker + `', '2020-01-01'); INSERT INTO notes SELECT row_number() OVER (ORDER BY email), email FROM people`)
	s.top = "object_store: {url: 'file://" + s.dir + "/store'}\nlog: {level: debug}"
	s.configure(`{table: people, age_column: at, archive_after: 30d, children: all, tier_after: 0s, schedule: "@yearly", purge_schedule: "@yearly"}`)
	where := "email = '" + marker + "'"
	s.expect(0, "", "once")
	s.expect(0, "", "restore", "--table", "people", "--where", where)
	s.source.Exec(`DELETE FROM notes; DELETE FROM people`)
	s.expect(0, "", "once")

	daemon := s.start()
	s.await("/ready", http.StatusOK)
	token := s.login()
	_, export := s.request(http.MethodPost, "/api/v1/exports", token, `{"table": "notes", "format": "csv"}`)
	s.archive.Await(`SELECT status FROM pgstow.exports`, "succeeded")
	if tables, files := s.tablesWithMarker(), s.filesWithMarker(); tables != "cold executions export_chunks kept tier_files" || !slices.Contains(files, ".parquet") {
		t.Fatalf("before the erasure, the marker is in the tables %q and the files %v", tables, files)
	}

	s.expect(2, "--yes", "erase", "--table", "people", "--where", where)
	s.expect(2, `--where: column "mail" does not exist`, "erase", "--table", "people", "--where", "mail = 'x'", "--yes")
	s.expect(0, `people +0 +2\nnotes +0 +2`, "hold", "add", "case-1", "--table", "people", "--where", "at < now()", "--reason", "a dispute", "--dry-run")
	s.expect(0, "in force", "hold", "add", "case-1", "--table", "people", "--where", "at < now()", "--reason", "a dispute")
	s.expect(0, `case-1 +app.people +at < now\(\) +a dispute`, "hold", "list")
	s.expect(1, "legal hold case-1", "erase", "--table", "people", "--where", where, "--yes")
	s.expect(0, "is lifted", "hold", "lift", "case-1")
	s.expect(2, "case-1", "hold", "lift", "case-1")

	if status, _ := s.request(http.MethodPost, "/api/v1/executions", token, `{"table": "people", "kind": "erase", "erase": {"filter": "at=eq.`+marker+`"}}`); status != http.StatusUnprocessableEntity {
		t.Errorf("a filter of the wrong type got %d", status)
	}
	_, queued := s.request(http.MethodPost, "/api/v1/executions", token, `{"table": "people", "kind": "erase", "erase": {"filter": "email=eq.`+marker+`"}}`)
	certificate := "/api/v1/executions/" + string(queued["id"]) + "/certificate"
	s.archive.Await(`SELECT status FROM pgstow.executions WHERE id = `+string(queued["id"]), "succeeded")
	_, fields := s.request(http.MethodGet, certificate, token, "")
	if text := fmt.Sprintf("%s %s", queued, fields); string(fields["confirmed"]) != "true" || strings.Contains(text, marker) ||
		!strings.Contains(text, `{"table":"notes","place":"hidden_copies","count":1}`) || !strings.Contains(text, `{"table":"people","place":"parquet","count":1}`) {
		t.Errorf("the execution and its certificate are %s", text)
	}
	if status, _ := s.request(http.MethodGet, "/api/v1/exports/"+strings.Trim(string(export["id"]), `"`), token, ""); status != http.StatusNotFound {
		t.Errorf("the export got %d", status)
	}
	s.expect(0, `"rows": 1,`, "restore", "--table", "people", "--where", "true", "--dry-run", "--json")
	s.archive.Await(`SELECT count(*) FROM pgstow.audit WHERE action IN ('erasure.begin', 'hold.create', 'hold.lift', 'execution.certificate')`, "5")
	daemon.stop()
	if tables, files := s.tablesWithMarker(), s.filesWithMarker(); tables != "" || len(files) > 0 || strings.Contains(daemon.log.String(), marker) {
		t.Errorf("the marker is still in the tables %q, the files %v, or the log", tables, files)
	}
}
