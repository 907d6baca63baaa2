package audit

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Encoder writes one batch of an export. Its first call comes even if there are no entries.
type Encoder func([]Entry) error

// Export encodes the entries that match, oldest first, up to and including the id last.
func (l *Log) Export(ctx context.Context, f Search, last int64, encode Encoder) error {
	for after := int64(0); ; {
		batch, err := l.Following(ctx, f, after)
		if err != nil {
			return err
		}
		batch = slices.DeleteFunc(batch, func(e Entry) bool { return e.ID > last })
		if err := encode(batch); err != nil || len(batch) == 0 {
			return err
		}
		after = batch[len(batch)-1].ID
	}
}

// NDJSON writes one JSON object a line.
func NDJSON(w io.Writer) Encoder {
	encoder := json.NewEncoder(w)
	return func(batch []Entry) error {
		for _, e := range batch {
			if err := encoder.Encode(e); err != nil {
				return err
			}
		}
		return nil
	}
}

// CSV writes a header, and then one record an entry, with its detail as JSON.
func CSV(w io.Writer) Encoder {
	records := [][]string{{"id", "at", "actor", "address", "request_id", "action", "target", "outcome", "status", "detail"}}
	return func(batch []Entry) error {
		for _, e := range batch {
			detail, err := json.Marshal(e.Detail)
			if err != nil {
				return err
			}
			records = append(records, []string{
				strconv.FormatInt(e.ID, 10), e.At.UTC().Format(time.RFC3339Nano), notFormula(e.Actor), e.Address, notFormula(e.RequestID),
				e.Action, notFormula(e.Target), e.Outcome, strconv.Itoa(e.Status), string(detail),
			})
		}
		err := csv.NewWriter(w).WriteAll(records)
		records = nil
		return err
	}
}

// notFormula puts an apostrophe before a caller's text that a spreadsheet would run.
func notFormula(text string) string {
	if strings.IndexAny(strings.TrimSpace(text), "=+-@＝＋－＠") == 0 {
		return "'" + text
	}
	return text
}
