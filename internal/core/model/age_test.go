package model

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

var ages = map[Age]Span{
	"90d": {Days: 90}, "90 days": {Days: 90}, "P90D": {Days: 90}, " 90\u00a0DAYS ": {Days: 90}, "2w": {Days: 14},
	"36h": {Micros: 36 * 3600e6}, "6 months": {Months: 6}, "2 Years": {Months: 24}, "1 year 6 months": {Months: 18},
	"1y6mo": {Months: 18}, "1 year, 2 days and 5 min": {12, 2, 300e6}, "p1y2m3dt4m": {14, 3, 240e6}, "250ms": {Micros: 250e3},
}

func TestAgesParse(t *testing.T) {
	for age, want := range ages {
		if got, err := age.Span(); err != nil || got != want {
			t.Errorf("%q is %+v, %v; want %+v", age, got, err, want)
		}
	}
}

func TestBadAgesSayWhy(t *testing.T) {
	for age, says := range map[Age]string{
		"90": "bare number", "3m": "3 months or 3 minutes", "1h30M": "ambiguous", "-30d": "minus", "1.5y": "whole numbers",
		"P": "whole numbers", "P1DT": "whole numbers", " ": "whole numbers", "3 fortnights": "no unit", "1 2d": "whole numbers",
		"1001y": "1000 years", "600y 600y": "1000 years", "99999999999999999999s": "1000 years",
	} {
		if _, err := age.Span(); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gave %v; want %q", age, err, says)
		}
	}
}

func TestBeforeFollowsTheCalendar(t *testing.T) {
	berlin, _ := time.LoadLocation("Europe/Berlin")
	for _, c := range []struct {
		from string
		age  Age
		want string
	}{
		{"2024-03-31 12:00", "1 month", "2024-02-29 12:00"},
		{"2024-02-29 12:00", "1y", "2023-02-28 12:00"},
		{"2024-03-31 12:00", "1 month 1 day", "2024-02-28 12:00"},
		{"2024-03-31 12:00", "1d", "2024-03-30 12:00"},
		{"2024-03-31 12:00", "24h", "2024-03-30 11:00"}, // The clocks went forward that night.
	} {
		const layout = "2006-01-02 15:04"
		from, _ := time.ParseInLocation(layout, c.from, berlin)
		if got := c.age.Or("").Before(from).Format(layout); got != c.want {
			t.Errorf("%s before %s is %s, want %s", c.age, c.from, got, c.want)
		}
	}
}

func FuzzAge(f *testing.F) {
	for age := range ages {
		f.Add(string(age))
	}
	f.Add("8000000h")
	f.Fuzz(func(t *testing.T, text string) {
		span, err := Age(text).Span()
		if err != nil {
			return
		}
		now := time.Date(2026, 1, 31, 0, 0, 0, 0, time.UTC)
		if cutoff := span.Before(now); cutoff.After(now) || cutoff.Year() < 1025 || span.Duration() < 0 {
			t.Fatalf("%q gives the cutoff %v and the duration %v", text, cutoff, span.Duration())
		}
		again, err := Age(fmt.Sprintf("%dmo %dd %dms", span.Months, span.Days, span.Micros/1000)).Span()
		if err != nil || again != span {
			t.Fatalf("%q is %+v, which reads back as %+v, %v", text, span, again, err)
		}
	})
}
