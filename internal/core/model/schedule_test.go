package model

import (
	"strings"
	"testing"
	"time"
)

func TestSchedulesAcrossSundaysAndDaylightSaving(t *testing.T) {
	const layout = "2006-01-02 15:04"
	// Each case has the moment to start from, and then the next runs, all in UTC.
	for schedule, runs := range map[string]string{
		"30 3 * * 7":                             "2026-06-01 00:00, 2026-06-07 03:30, 2026-06-14 03:30",
		"0 0 * * 6-7":                            "2026-06-01 00:00, 2026-06-06 00:00, 2026-06-07 00:00, 2026-06-13 00:00",
		"0 0 * * 2,7":                            "2026-06-01 00:00, 2026-06-02 00:00, 2026-06-07 00:00",
		"0 0 * * 3-7/2":                          "2026-06-01 00:00, 2026-06-03 00:00, 2026-06-05 00:00, 2026-06-07 00:00",
		"0 0 * * 4-7/2":                          "2026-06-01 00:00, 2026-06-04 00:00, 2026-06-06 00:00, 2026-06-11 00:00",
		"0 0 * * SAT-SUN":                        "2026-06-01 00:00, 2026-06-06 00:00, 2026-06-07 00:00",
		"0 7 7 7 *":                              "2026-06-01 00:00, 2026-07-07 07:00",
		"CRON_TZ=Europe/Berlin 30 2 * * *":       "2026-03-28 00:00, 2026-03-28 01:30, 2026-03-29 01:00, 2026-03-30 00:30",
		"CRON_TZ=Europe/Berlin 15,45 2 * * *":    "2026-10-24 12:00, 2026-10-25 00:15, 2026-10-25 00:45, 2026-10-26 01:15",
		"CRON_TZ=Europe/Berlin 0 * * * *":        "2026-10-24 23:30, 2026-10-25 00:00, 2026-10-25 01:00, 2026-10-25 02:00",
		"CRON_TZ=America/New_York 0,30 2 * * 7":  "2026-03-02 00:00, 2026-03-08 07:00, 2026-03-15 06:00",
		"CRON_TZ=America/New_York 30 1 * * *":    "2026-11-01 00:00, 2026-11-01 05:30, 2026-11-02 06:30",
		"CRON_TZ=America/Santiago @daily":        "2026-09-05 12:00, 2026-09-06 04:00, 2026-09-07 03:00",
		"CRON_TZ=Australia/Lord_Howe 15 2 * * *": "2026-10-03 00:00, 2026-10-03 15:30, 2026-10-04 15:15",
	} {
		moments := strings.Split(runs, ", ")
		at, _ := time.Parse(layout, moments[0])
		for _, want := range moments[1:] {
			if at = (Job{Schedule: schedule}).Next(at); at.Format(layout) != want {
				t.Errorf("%s: got %s, want %s", schedule, at.Format(layout), want)
				break
			}
		}
	}
}

func TestSchedulesThatAreRefused(t *testing.T) {
	for _, schedule := range []string{"@every -5m", "@EVERY  0s", "CRON_TZ=UTC @every -1ns", "0 0 * * 8", "0 0 * * 5-8", "0 0 * * 7-2"} {
		for _, p := range []Policy{{Table: "t", Schedule: schedule}, {Table: "t", PurgeSchedule: schedule}} {
			if err := p.Validate(); err == nil || !strings.Contains(err.Error(), "not a schedule") {
				t.Errorf("%s: got %v", schedule, err)
			}
		}
	}
}
