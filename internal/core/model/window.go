package model

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Window is a part of each day, which may span midnight. The zero Window is the whole day.
type Window struct {
	// from and until are minutes since midnight; until is outside the window.
	from, until int
}

const minutesPerDay = 24 * 60

var windowForm = regexp.MustCompile(`^(\d\d?):([0-5]\d)\s*[-–]\s*(\d\d?):([0-5]\d)$`)

// ParseWindow reads a window such as 22:00-06:00. Empty text, or "always", is the whole day.
func ParseWindow(text string) (Window, error) {
	text = strings.TrimSpace(text)
	if text == "" || strings.EqualFold(text, "always") {
		return Window{}, nil
	}
	m := windowForm.FindStringSubmatch(text)
	if m == nil || minutes(m[1], m[2]) >= minutesPerDay || minutes(m[3], m[4]) > minutesPerDay {
		return Window{}, fmt.Errorf("%.60q is not a window: write two times on the 24-hour clock, such as 22:00-06:00", text)
	}
	w := Window{minutes(m[1], m[2]), minutes(m[3], m[4])}
	if w.from == w.until {
		return Window{}, fmt.Errorf("%q ends as it starts: leave the window out for the whole day, or set paused for none of it", text)
	}
	return w, nil
}

func minutes(hour, minute string) int {
	h, _ := strconv.Atoi(hour) // windowForm has matched only digits.
	m, _ := strconv.Atoi(minute)
	return h*60 + m
}

// Contains reports whether t's wall clock is inside the window.
func (w Window) Contains(t time.Time) bool {
	now := t.Hour()*60 + t.Minute()
	if w.from < w.until {
		return w.from <= now && now < w.until
	}
	return w.from <= now || now < w.until
}
