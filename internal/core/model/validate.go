package model

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// KeyError is a fault in the value of one key of a policy or a source.
type KeyError struct {
	Key string
	Err error
}

func (e *KeyError) Error() string { return e.Key + ": " + e.Err.Error() }

func (e *KeyError) Unwrap() error { return e.Err }

func inKey(key string, err error) error {
	if err == nil {
		return nil
	}
	return &KeyError{key, err}
}

const maxBatchRows = 1_000_000

// Validate checks all that needs no database, and puts words such as Forget in lower case.
// Its error is a *KeyError.
func (p *Policy) Validate() error {
	_, table := ParseTableName(p.Table)
	if p.Table == "" {
		table = errors.New("name the table, such as orders or sales.orders")
	}
	_, window := ParseWindow(p.Window)
	p.normalize()
	return cmp.Or(
		inKey("table", table),
		inKey("age_unit", oneOf(&p.AgeUnit, "s", "ms", "us")),
		inKey("time_zone", checkZone(p.TimeZone)),
		inKey("archive_after", checkAge(p.ArchiveAfter)),
		inKey("purge_after", checkAge(p.PurgeAfter)),
		inKey("purge_from", oneOf(&p.PurgeFrom, PurgeFromArchivedAt, PurgeFromAge)),
		inKey("tier_after", checkAge(p.TierAfter)),
		inKey("age_column", p.checkAgeColumn()),
		inKey("age_expression", p.checkAgeExpression()),
		inKey("where", p.checkWhere()),
		inKey("overrides", p.checkOverrides()),
		inKey("keep_last", p.checkKeepLast()),
		inKey("references", p.checkReferences()),
		inKey("children", checkKeyNames(p.Children.Tables)),
		inKey("unlink", checkKeyNames(p.Unlink.Keys)),
		inKey("pace", oneOf(&p.Pace, PaceGentle, PaceBalanced, PaceFull)),
		inKey("on_source_delete", oneOf(&p.OnSourceDelete, Keep, Forget)),
		inKey("schedule", checkSchedule(p.Schedule)),
		inKey("purge_schedule", checkSchedule(p.PurgeSchedule)),
		inKey("window", window),
		inKey("batch_rows", checkCount(p.BatchRows, maxBatchRows)),
		inKey("max_rows_per_second", checkCount(p.MaxRowsPerSecond, 1_000_000_000)),
		inKey("max_replica_lag", checkAge(p.MaxReplicaLag)),
	)
}

func oneOf(word *string, choices ...string) error {
	folded := strings.ToLower(strings.TrimSpace(*word))
	if folded != "" && !slices.Contains(choices, folded) {
		return fmt.Errorf("%.60q is not one of %s", *word, strings.Join(choices, ", "))
	}
	*word = folded
	return nil
}

func checkAge(a Age) error {
	_, err := a.Span()
	return err
}

func checkZone(name string) error {
	if _, err := time.LoadLocation(name); err != nil || name == "Local" {
		return fmt.Errorf("%.60q is not a time zone: write its IANA name, such as Europe/Berlin or UTC", name)
	}
	return nil
}

func checkSchedule(text string) error {
	_, err := parseSchedule(cmp.Or(text, DefaultSchedule))
	return cmp.Or(err, checkInterval(text))
}

func checkCount(n, most int) error {
	if n < 0 || n > most {
		return fmt.Errorf("%d is out of range: write 1 to %d, or leave the key out", n, most)
	}
	return nil
}

var (
	sourceName = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)
	labelName  = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)
)

// CheckSourceName refuses a name that cannot lead a schema's name in the archive.
func CheckSourceName(name string) error {
	switch {
	case !sourceName.MatchString(name) || len(name) > MaxNameBytes:
		return fmt.Errorf("%.80q cannot name a source: use up to %d lower-case letters, digits and underscores, a letter first",
			name, MaxNameBytes)
	case strings.Contains(name, "__"):
		return fmt.Errorf("%q cannot name a source: a double underscore parts source from schema in the archive, so use a single one", name)
	case strings.HasPrefix(name, "pg_") || slices.Contains([]string{"pgstow", "public", "information_schema"}, name):
		return fmt.Errorf("%q cannot name a source: the archive reserves that schema, so choose another name", name)
	}
	return nil
}

// CheckLabel refuses a name that is unfit for a service or a node.
func CheckLabel(name string) error {
	if !labelName.MatchString(name) {
		return fmt.Errorf("%.80q is not a usable name: use up to 63 letters, digits, dots, hyphens and underscores, a letter or digit first", name)
	}
	return nil
}

// Validate checks the source's names, and that it has a URL. Its error is a *KeyError.
func (s Source) Validate() error {
	var url error
	if strings.TrimSpace(s.URL) == "" {
		url = errors.New("say how to reach the source, such as postgres://pgstow@db.example/shop")
	}
	return cmp.Or(
		inKey("name", CheckSourceName(s.Name)),
		inKey("url", url),
		inKey("service", CheckLabel(cmp.Or(s.Service, "none"))),
		inKey("node", CheckLabel(cmp.Or(s.Node, "none"))),
	)
}
