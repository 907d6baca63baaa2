package rowset

import (
	"fmt"
	"math"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgstow/pgstow/internal/core/model"
)

// Serial reports whether a key is one integer column, whose old rows tend to lie side by side.
func Serial(key []model.Column) bool {
	return len(key) == 1 && (key[0].OID == pgtype.Int4OID || key[0].OID == pgtype.Int8OID)
}

// maxSparsity is how many keys a range may span for each that is wanted. Stepping over an index entry
// costs about a tenth of a descent from the root.
const maxSparsity = 8

// Find is Match with its parameters, for distinct keys. It finds integers that lie close together by one scan of their range.
func (s Side) Find(prefix string, key []model.Column, ids []ID) (condition string, params [][]byte) {
	low, high := int64(math.MaxInt64), int64(math.MinInt64)
	for _, id := range ids {
		n, err := strconv.ParseInt(string(id), 10, 64)
		if err != nil || !Serial(key) {
			return s.Match(prefix, key), Arrays(ids, len(key))
		}
		low, high = min(low, n), max(high, n)
	}
	if len(ids) == 0 {
		return "false", nil
	}
	column := s.Comparable(prefix, key[0])
	condition = fmt.Sprintf("%s BETWEEN '%d' AND '%d'", column, low, high)
	switch span := high - low + 1; { // It is not positive if it overflows.
	case span == int64(len(ids)):
		return condition, nil
	case span > 0 && span/maxSparsity < int64(len(ids)):
		return fmt.Sprintf("%s AND %s + 0 = ANY($1::%s[])", condition, column, s.typeOf(key[0])), Arrays(ids, 1)
	}
	return s.Match(prefix, key), Arrays(ids, 1)
}
