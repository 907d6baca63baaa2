package model

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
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
	rest := strings.Fields(strings.ToLower(strings.Join(fields[1:], " ")))
	if len(rest) == 5 {
		rest[4] = sundayAsZero(rest[4])
	}
	schedule, err := cron.ParseStandard(fields[0] + " " + strings.Join(rest, " "))
	if err != nil {
		return nil, fmt.Errorf("%.60q is not a schedule (%w): %s", text, err, form)
	}
	if schedule.Next(time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC)).IsZero() {
		return nil, fmt.Errorf("%q names a day that never comes", text)
	}
	if spec, ok := schedule.(*cron.SpecSchedule); ok && spec.Hour&everyHour != everyHour {
		return newWallClock(*spec), nil
	}
	return schedule, nil
}

// checkInterval refuses an @every that is not positive, which the library would run every second.
// It stands apart from parseSchedule so that a policy which an earlier release stored keeps running.
func checkInterval(text string) error {
	_, interval, _ := strings.Cut(strings.ToLower(text), "@every")
	if d, err := time.ParseDuration(strings.TrimSpace(interval)); err == nil && d <= 0 {
		return fmt.Errorf(`%.60q is not a schedule: the interval must be positive, such as "@every 5m"`, text)
	}
	return nil
}

// toSeven is a weekday, or a range with any step, that ends in Sunday as crontab's 7.
var toSeven = regexp.MustCompile(`^(?:([0-7]|mon|tue|wed|thu|fri|sat)-(?:0?7|sun)(?:/([1-9]))?|0?7)$`)

// sundayAsZero rewrites the field of weekdays for the library, which knows only 0 to 6.
func sundayAsZero(field string) string {
	var items []string
	for item := range strings.SplitSeq(field, ",") {
		match := toSeven.FindStringSubmatch(item)
		if match == nil || item == "0-sun" {
			items = append(items, item)
			continue
		}
		first, err := strconv.Atoi(cmp.Or(match[1], "7"))
		if err != nil {
			first = strings.Index("sunmontuewedthufrisat", match[1]) / 3
		}
		step, _ := strconv.Atoi(cmp.Or(match[2], "1")) // It is one digit.
		for weekday := first; weekday <= 7; weekday += step {
			items = append(items, strconv.Itoa(weekday%7))
		}
	}
	return strings.Join(items, ",")
}
