package model

import (
	"time"

	"github.com/robfig/cron/v3"
)

// everyHour is the field of hours with all 24 set.
const everyHour = 1<<24 - 1

// wallClock runs a schedule of fixed hours once each time, as cron does across daylight saving: a time that is
// skipped runs when the clock jumps, and one that is repeated runs at its first coming.
type wallClock struct {
	// spec works on readings of the clock, which are kept as times in UTC.
	spec cron.SpecSchedule
	zone *time.Location
}

func newWallClock(spec cron.SpecSchedule) *wallClock {
	zone := spec.Location
	spec.Location = time.UTC
	return &wallClock{spec, zone}
}

func (w *wallClock) Next(t time.Time) time.Time {
	for reading := w.spec.Next(w.reading(t)); !reading.IsZero(); reading = w.spec.Next(reading) {
		if at := w.firstAt(reading); at.After(t) {
			return at
		}
	}
	return time.Time{}
}

// reading is what the zone's clock shows at t.
func (w *wallClock) reading(t time.Time) time.Time {
	_, offset := t.In(w.zone).Zone()
	return t.UTC().Add(time.Duration(offset) * time.Second)
}

// firstAt is the first moment at which the clock shows a reading, or jumps past it.
func (w *wallClock) firstAt(reading time.Time) time.Time {
	at := time.Date(reading.Year(), reading.Month(), reading.Day(), reading.Hour(), reading.Minute(), 0, 0, w.zone)
	start, end := at.ZoneBounds()
	switch shown := w.reading(at); {
	case shown.After(reading):
		return start
	case shown.Before(reading):
		return end
	case start.IsZero():
		return at
	}
	_, offsetBefore := start.Add(-time.Second).Zone()
	if earlier := reading.Add(-time.Duration(offsetBefore) * time.Second); earlier.Before(at) && w.reading(earlier).Equal(reading) {
		return earlier
	}
	return at
}
