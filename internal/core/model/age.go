package model

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Age is a span of time as the user wrote it, such as 90d or "1 year 6 months". Empty means unset.
type Age string

// Span is a parsed Age. Months and days are calendar units.
type Span struct {
	Months, Days int
	Micros       int64
}

const (
	day = 24 * time.Hour
	// maxAgeYears keeps every cutoff inside the range of PostgreSQL's timestamps.
	maxAgeYears = 1000
	maxAgeBytes = 100
)

var (
	ageTerm = regexp.MustCompile(`^(\d+)\s*([a-z]*)[\s,]*(?:and\s+)?`)
	isoAge  = regexp.MustCompile(`^p(?:(\d+)y)?(?:(\d+)m)?(?:(\d+)w)?(?:(\d+)d)?(?:t(?:(\d+)h)?(?:(\d+)m)?(?:(\d+)s)?)?$`)

	errAgeForm = errors.New("write whole numbers with units, such as 90d, 36h, 6 months, 1 year 6 months or P90D")
	errAgeSize = fmt.Errorf("the limit is %d years", maxAgeYears)
)

func ageUnit(word string) (Span, bool) {
	switch word {
	case "y", "yr", "yrs", "year", "years":
		return Span{Months: 12}, true
	case "mo", "mos", "mon", "mons", "month", "months":
		return Span{Months: 1}, true
	case "w", "wk", "wks", "week", "weeks":
		return Span{Days: 7}, true
	case "d", "day", "days":
		return Span{Days: 1}, true
	case "h", "hr", "hrs", "hour", "hours":
		return Span{Micros: time.Hour.Microseconds()}, true
	case "min", "mins", "minute", "minutes":
		return Span{Micros: time.Minute.Microseconds()}, true
	case "s", "sec", "secs", "second", "seconds":
		return Span{Micros: time.Second.Microseconds()}, true
	case "ms", "millisecond", "milliseconds":
		return Span{Micros: time.Millisecond.Microseconds()}, true
	}
	return Span{}, false
}

// Span parses the age. An unset age is the zero Span.
func (a Age) Span() (Span, error) {
	if a == "" {
		return Span{}, nil
	}
	if len(a) > maxAgeBytes {
		return Span{}, fmt.Errorf("an age has at most %d characters: %w", maxAgeBytes, errAgeForm)
	}
	// Fields also turns the no-break spaces of pasted text into plain ones.
	span, err := parseAge(spellISO(strings.Join(strings.Fields(strings.ToLower(string(a))), " ")))
	if err != nil {
		return Span{}, fmt.Errorf("%q is not an age: %w", string(a), err)
	}
	return span, nil
}

// spellISO rewrites an ISO 8601 duration in words, and leaves other text alone.
func spellISO(text string) string {
	m := isoAge.FindStringSubmatch(text)
	if m == nil || strings.HasSuffix(text, "t") {
		return text
	}
	var words strings.Builder
	for i, unit := range []string{"y", "mo", "w", "d", "h", "min", "s"} {
		if m[i+1] != "" {
			words.WriteString(m[i+1] + unit)
		}
	}
	return words.String()
}

func parseAge(text string) (span Span, err error) {
	if strings.HasPrefix(text, "-") {
		return span, errors.New("it counts back from now, so leave out the minus sign")
	}
	for more := true; more; more = text != "" {
		m := ageTerm.FindStringSubmatch(text)
		if m == nil {
			return span, errAgeForm
		}
		text = text[len(m[0]):]
		if m[2] == "" && text != "" {
			return span, errAgeForm
		}
		if span, err = span.add(m[1], m[2]); err != nil {
			return span, err
		}
	}
	return span, nil
}

func (s Span) add(digits, word string) (Span, error) {
	unit, known := ageUnit(word)
	switch {
	case word == "":
		return s, fmt.Errorf("a bare number is ambiguous: add a unit, such as %sd for days", digits)
	case word == "m":
		return s, fmt.Errorf("m is ambiguous: write %s months or %s minutes", digits, digits)
	case !known:
		return s, fmt.Errorf("%q is no unit: %w", word, errAgeForm)
	}
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || float64(n)*unit.years()+s.years() > maxAgeYears {
		return s, errAgeSize
	}
	return Span{s.Months + int(n)*unit.Months, s.Days + int(n)*unit.Days, s.Micros + n*unit.Micros}, nil
}

func (s Span) years() float64 {
	return float64(s.Months)/12 + (float64(s.Days)+float64(s.Micros)/float64(day.Microseconds()))/365.25
}

// Interval is the span as PostgreSQL reads an interval, without quotes.
func (s Span) Interval() string {
	return fmt.Sprintf("%d months %d days %d.%06d seconds", s.Months, s.Days, s.Micros/1e6, s.Micros%1e6)
}

// Duration approximates the span, with months of average length. It stops at 290 years, near the
// most that a time.Duration holds.
func (s Span) Duration() time.Duration {
	const year, longest = 8766 * time.Hour, 290
	if s.years() > longest {
		return longest * year
	}
	return time.Duration(s.Months)*(year/12) + time.Duration(s.Days)*day + time.Duration(s.Micros)*time.Microsecond
}

// Before subtracts the span as PostgreSQL does, in t's zone: months first, stopping at the end of a
// shorter month, then days, then the rest.
func (s Span) Before(t time.Time) time.Time {
	if s.Months != 0 {
		lastDay := time.Date(t.Year(), t.Month()-time.Month(s.Months)+1, 0, 0, 0, 0, 0, time.UTC).Day()
		t = t.AddDate(0, -s.Months, min(0, lastDay-t.Day()))
	}
	if s.Days != 0 {
		t = t.AddDate(0, 0, -s.Days)
	}
	return time.Unix(t.Unix()-s.Micros/1e6, int64(t.Nanosecond())-s.Micros%1e6*1000).In(t.Location())
}

// Or parses a validated age, or else fallback when it is unset.
func (a Age) Or(fallback Age) Span {
	span, _ := cmp.Or(a, fallback).Span() // Validation has refused an age that does not parse.
	return span
}
