package discover

import (
	"regexp"
	"slices"
	"strings"
)

// AgeColumn is a column that could date a row.
type AgeColumn struct {
	Name string `json:"name"`
	// Type is timestamptz, timestamp, date, int4 or int8.
	Type string `json:"type"`
	// Unit is a guess at the age_unit of an integer, from its name and width. Check it against the data.
	Unit string `json:"age_unit,omitempty"`
	// Sampled marks a Unit that was read from the values instead.
	Sampled  bool `json:"-"`
	Nullable bool `json:"nullable"`
	// Indexed tells whether an index leads with it, so that removal needs no table scan.
	Indexed bool `json:"indexed"`
}

var (
	namesTime     = regexp.MustCompile(`(?i)(^|_)(at|on|ts|[cm]?time|timestamp|epoch|clock|date|created|millis)(_(s|ms|us))?_?$`)
	namesDuration = regexp.MustCompile(`(?i)elapsed|duration|response|wait|total|run_?time`)
	// An integer with such a name is no time, even if its values look like one.
	namesNoTime = regexp.MustCompile(`(?i)id_?$|(^|_)(hash|crc|checksum|size|bytes|count|amount|total|value|number|seq|ip|phone|ordering|position|offset)(_|$)`)
	// A row that is still open has no finish time, and so stays however long ago it began.
	namesFinish   = regexp.MustCompile(`(?i)finish|finaliz|complet|resolved|processed|(^|_)(closed?|end|ended|done|stopped)(_|$)`)
	namesCreation = regexp.MustCompile(`(?i)creat|insert|occur|logged|record|receiv|placed|sent|event|^(at|ts|time|timestamp|date|clock)$`)
	// These change, or say nothing about when the row was written.
	namesOther = regexp.MustCompile(`(?i)update|modif|birth|born|dob|expir|due|valid|last|deadline|schedul|next`)
)

// likeliest drops the integers that are not named like times, and ranks the rest.
func likeliest(columns []AgeColumn, partitionKey string) []AgeColumn {
	kept := []AgeColumn{}
	for _, c := range columns {
		if c.integer() {
			if !namesTime.MatchString(c.Name) || namesDuration.MatchString(c.Name) {
				continue
			}
			c.Unit = c.guessUnit()
		}
		kept = append(kept, c)
	}
	rank(kept, partitionKey)
	return kept
}

func rank(columns []AgeColumn, partitionKey string) {
	slices.SortStableFunc(columns, func(a, b AgeColumn) int { return b.score(partitionKey) - a.score(partitionKey) })
}

func (c AgeColumn) integer() bool { return strings.HasPrefix(c.Type, "int") }

// guessUnit errs toward seconds: a finer value read as seconds looks young, so no row leaves early.
func (c AgeColumn) guessUnit() string {
	for _, unit := range []string{"ms", "us"} {
		if c.Type == "int8" && strings.HasSuffix(strings.ToLower(c.Name), "_"+unit) {
			return unit
		}
	}
	return "s"
}

func (c AgeColumn) score(partitionKey string) int {
	score := 0
	for weight, holds := range map[int]bool{
		64:  strings.Contains(strings.ReplaceAll(partitionKey, `"`, ""), "("+c.Name+")"),
		16:  namesFinish.MatchString(c.Name),
		8:   namesCreation.MatchString(c.Name) && !namesFinish.MatchString(c.Name),
		-6:  c.integer() && !namesTime.MatchString(c.Name),
		-13: namesOther.MatchString(c.Name),
		4:   c.Unit == "",
		2:   c.Indexed,
		1:   !c.Nullable,
	} {
		if holds {
			score += weight
		}
	}
	return score
}
