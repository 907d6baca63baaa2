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
	Unit     string `json:"age_unit,omitempty"`
	Nullable bool   `json:"nullable"`
	// Indexed tells whether an index leads with it, so that removal needs no table scan.
	Indexed bool `json:"indexed"`
}

var (
	namesTime     = regexp.MustCompile(`(?i)(^|_)(at|ts|time|timestamp|epoch|created)(_(s|ms|us))?$`)
	namesDuration = regexp.MustCompile(`(?i)elapsed|duration|response|wait|total|run_?time`)
	namesCreation = regexp.MustCompile(`(?i)creat|insert|occur|logged|record|receiv|placed|sent|event|^(at|ts|time|timestamp|date)$`)
	// These change, or say nothing about when the row was written.
	namesOther = regexp.MustCompile(`(?i)update|modif|birth|born|dob|expir|due|valid|last`)
)

// likeliest drops the integers that are not named like times, and ranks the rest.
func likeliest(columns []AgeColumn, partitionKey string) []AgeColumn {
	kept := []AgeColumn{}
	for _, c := range columns {
		if strings.HasPrefix(c.Type, "int") {
			if !namesTime.MatchString(c.Name) || namesDuration.MatchString(c.Name) {
				continue
			}
			c.Unit = c.guessUnit()
		}
		kept = append(kept, c)
	}
	slices.SortStableFunc(kept, func(a, b AgeColumn) int { return b.score(partitionKey) - a.score(partitionKey) })
	return kept
}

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
		16: strings.Contains(strings.ReplaceAll(partitionKey, `"`, ""), "("+c.Name+")"),
		8:  namesCreation.MatchString(c.Name),
		-9: namesOther.MatchString(c.Name),
		4:  c.Unit == "",
		2:  c.Indexed,
		1:  !c.Nullable,
	} {
		if holds {
			score += weight
		}
	}
	return score
}
