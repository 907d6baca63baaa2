package model

// Age is a span of time as the user wrote it, such as 90d or "1 year 6 months". Empty means unset.
type Age string

// Span is a parsed Age. Months and days are calendar units.
type Span struct {
	Months, Days int
	Micros       int64
}
