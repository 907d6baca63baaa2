package model

import (
	"cmp"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // Zones must resolve in an image that has no zone files.

	"github.com/robfig/cron/v3"
)

// The schedules of a policy that names none.
const (
	DefaultSchedule      = "*/5 * * * *"
	DefaultPurgeSchedule = "0 2 * * *"
)

// Job is one kind of execution that a policy runs on a schedule.
type Job struct {
	Kind Kind
	// Schedule is the cron expression.
	Schedule string
}

// Jobs lists what the policy schedules, whether or not it is stopped.
func (p Policy) Jobs() []Job {
	var jobs []Job
	if p.Removes() {
		jobs = append(jobs, Job{KindArchive, cmp.Or(p.Schedule, DefaultSchedule)})
	}
	if p.Purges() {
		jobs = append(jobs, Job{KindPurge, cmp.Or(p.PurgeSchedule, DefaultPurgeSchedule)})
	}
	if p.TierAfter != "" {
		jobs = append(jobs, Job{KindTier, cmp.Or(p.PurgeSchedule, DefaultPurgeSchedule)})
	}
	return jobs
}

// Next is when the job of a validated policy first runs after t.
func (j Job) Next(t time.Time) time.Time {
	schedule, err := parseSchedule(j.Schedule)
	if err != nil {
		return time.Time{}
	}
	return schedule.Next(t).UTC()
}

// parseSchedule reads a cron expression, in UTC unless CRON_TZ= leads it.
func parseSchedule(text string) (cron.Schedule, error) {
	const form = `write five cron fields such as "*/5 * * * *", or @hourly, or "@every 30s"`
	fields := strings.Fields(text)
	if len(fields) == 0 || !strings.Contains(fields[0], "TZ=") {
		fields = append([]string{"CRON_TZ=UTC"}, fields...)
	}
	if len(fields) == 1 { // The library panics on a zone with nothing after it.
		return nil, fmt.Errorf("%.60q is not a schedule: %s", text, form)
	}
	schedule, err := cron.ParseStandard(fields[0] + " " + strings.ToLower(strings.Join(fields[1:], " ")))
	if err != nil {
		return nil, fmt.Errorf("%.60q is not a schedule (%w): %s", text, err, form)
	}
	if schedule.Next(time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)).IsZero() {
		return nil, fmt.Errorf("%q names a day that never comes", text)
	}
	return schedule, nil
}
