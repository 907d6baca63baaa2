package api

import (
	"cmp"
	"fmt"
	"mime"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/pgstow/pgstow/internal/history/query"
)

const (
	mediaJSON   = "application/json"
	mediaNDJSON = "application/x-ndjson"
	mediaCSV    = "text/csv"
	// mediaObject asks for exactly one row, as an object.
	mediaObject = "application/vnd.pgrst.object+json"
)

var offeredMedia = map[string]string{
	"*/*": mediaJSON, "application/*": mediaJSON, mediaJSON: mediaJSON, "text/*": mediaCSV, mediaCSV: mediaCSV,
	mediaNDJSON: mediaNDJSON, "application/ndjson": mediaNDJSON, "application/jsonl": mediaNDJSON,
	mediaObject: mediaObject, "application/vnd.pgrst.object": mediaObject, "application/vnd.pgrst.array+json": mediaJSON,
}

// negotiate picks the most wanted of the formats in an Accept header.
func negotiate(accept string) (string, error) {
	best, weight := "", 0.0
	for part := range strings.SplitSeq(cmp.Or(accept, "*/*"), ",") {
		media, params, _ := mime.ParseMediaType(part)
		q, _ := strconv.ParseFloat(cmp.Or(params["q"], "1"), 64)
		if strings.Contains(media, "*") {
			q *= 0.9999 // A type that is named wins a tie.
		}
		if offeredMedia[media] != "" && q > weight && params["nulls"] == "" {
			best, weight = offeredMedia[media], q
		}
	}
	if best == "" {
		return "", refusal(http.StatusNotAcceptable, "Accept: ask for application/json, application/x-ndjson, text/csv or "+mediaObject+", with no nulls=stripped")
	}
	return best, nil
}

var itemRange = regexp.MustCompile(`^(?:items[= ])?(\d{1,9})-(\d{0,9})$`)

// applyRange narrows a query to the rows of a Range header. As HTTP asks, it ignores a range of bytes.
func applyRange(q *query.Query, header string, cursor bool) error {
	if header == "" || strings.HasPrefix(header, "bytes") {
		return nil
	}
	bounds := itemRange.FindStringSubmatch(header)
	if bounds == nil || cursor {
		return refusal(http.StatusRequestedRangeNotSatisfiable, "Range: write the first and last row, counted from 0, such as 0-24, and pass no cursor")
	}
	first, _ := strconv.Atoi(bounds[1]) // The pattern admits only numbers.
	last, err := strconv.Atoi(bounds[2])
	bounded := err == nil
	if q.Limit > 0 && (!bounded || q.Offset+q.Limit <= last) {
		last, bounded = q.Offset+q.Limit-1, true
	}
	if q.Offset = max(q.Offset, first); bounded {
		q.Limit = last - q.Offset + 1
	}
	if bounded && q.Limit < 1 || q.Limit > query.MaxLimit || q.Offset > query.MaxOffset {
		return refusal(http.StatusRequestedRangeNotSatisfiable,
			fmt.Sprintf("Range: ask for 1 to %d rows, from row %d at the latest, and within any limit and offset", query.MaxLimit, query.MaxOffset))
	}
	return nil
}

// wantsCount reads Prefer. Every kind of count is exact, which is also a valid estimate.
func wantsCount(header http.Header) (bool, error) {
	for preference := range strings.SplitSeq(strings.Join(header.Values("Prefer"), ","), ",") {
		switch kind, isCount := strings.CutPrefix(strings.TrimSpace(preference), "count="); {
		case isCount && (kind == "exact" || kind == "planned" || kind == "estimated"):
			return true, nil
		case isCount && kind != "none":
			return false, invalid("Prefer", "write count=exact, count=planned or count=estimated")
		}
	}
	return false, nil
}

// contentRange words the header as PostgREST does. A negative first or total is unknown.
func contentRange(first, rows int, total int64) string {
	span, of := "*", "*"
	if first >= 0 && rows > 0 {
		span = fmt.Sprintf("%d-%d", first, first+rows-1)
	}
	if total >= 0 {
		of = fmt.Sprint(total)
	}
	return span + "/" + of
}
