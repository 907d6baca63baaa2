package cli

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"
)

// Sentences is a log handler for people: it writes each record as a sentence.
type Sentences struct {
	out   *sentenceWriter
	attrs []slog.Attr
}

type sentenceWriter struct {
	io.Writer
	level   slog.Level
	lasting bool
	mu      sync.Mutex
	said    map[string]bool
}

// NewSentences writes records from a level up. For a lasting command, such as run, each has its time. Any
// other ends with a report, so it shows only warnings and errors, each once, unless the level is debug.
func NewSentences(w io.Writer, level slog.Level, lasting bool) *Sentences {
	if !lasting && level == slog.LevelInfo {
		level = slog.LevelWarn
	}
	return &Sentences{out: &sentenceWriter{Writer: w, level: level, lasting: lasting, said: map[string]bool{}}}
}

// Enabled reports whether a level is shown.
func (s *Sentences) Enabled(_ context.Context, level slog.Level) bool { return level >= s.out.level }

// WithAttrs adds attributes to every record.
func (s *Sentences) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &Sentences{s.out, slices.Concat(s.attrs, attrs)}
}

// WithGroup changes nothing, since pgstow's records have no groups.
func (s *Sentences) WithGroup(string) slog.Handler { return s }

// Handle writes a record.
func (s *Sentences) Handle(_ context.Context, record slog.Record) error {
	text := sentence(record, s.attrs)
	s.out.mu.Lock()
	defer s.out.mu.Unlock()
	switch {
	case s.out.lasting:
		text = record.Time.Format(time.TimeOnly) + " " + text
	case s.out.said[text]:
		return nil
	default:
		s.out.said[text] = true
	}
	_, err := io.WriteString(s.out, text)
	return err
}

func sentence(record slog.Record, attrs []slog.Attr) string {
	attrs = slices.Clone(attrs)
	record.Attrs(func(a slog.Attr) bool {
		attrs = append(attrs, a)
		return true
	})
	var (
		details            []string
		source, table, fix string
		message            = record.Message
	)
	for _, a := range attrs {
		switch value := a.Value.String(); {
		case value == "":
		case a.Key == "source":
			source = value
		case a.Key == "table":
			table = value
		case a.Key == "fix":
			fix = value
		case a.Key == "error" || a.Key == "because" || a.Key == "reason":
			message += ": " + value
		default:
			details = append(details, strings.ReplaceAll(a.Key, "_", " ")+" "+value)
		}
	}
	if len(details) > 0 {
		message += " (" + strings.Join(details, ", ") + ")"
	}
	if subject := strings.Trim(source+"."+table, "."); subject != "" {
		message = subject + ": " + message
	}
	var text strings.Builder
	line(&text, "%s%s", map[slog.Level]string{slog.LevelWarn: "warning: ", slog.LevelError: "error: "}[record.Level], message)
	fixLines(&text, fix)
	return text.String()
}

func fixLines(w io.Writer, fix string) {
	lead := "fix:"
	for text := range strings.Lines(fix) {
		line(w, "  %4s %s", lead, strings.TrimSuffix(text, "\n"))
		lead = ""
	}
}

// WithoutExecutions drops the records about single executions, for a command whose report tells of them.
func WithoutExecutions(h slog.Handler) slog.Handler { return withoutExecutions{h} }

type withoutExecutions struct{ slog.Handler }

func (h withoutExecutions) WithAttrs(attrs []slog.Attr) slog.Handler {
	if slices.ContainsFunc(attrs, func(a slog.Attr) bool { return a.Key == "execution" }) {
		return slog.DiscardHandler
	}
	return withoutExecutions{h.Handler.WithAttrs(attrs)}
}
