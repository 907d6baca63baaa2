package replication

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/pgstow/pgstow/internal/pg"
	"github.com/pgstow/pgstow/internal/pg/change"
)

// The source converts text to UTF-8 as it sends it, and ends the stream at a value that has no UTF-8 form. That value
// stays in the WAL whatever becomes of its row. So the stream then asks for the bytes as they are stored, and converts
// them change by change. A change that cannot be converted becomes change.Unreadable, which stops only its own table.

// ErrNeedsConversion means that the source met text which has no UTF-8 form. The stream must start again,
// and will then pass over that change.
var ErrNeedsConversion = errors.New("the stream must start again to pass text that has no UTF-8 form")

func unconvertible(err error) bool {
	return pg.Code(err) == pg.InvalidBytes || pg.Code(err) == pg.Untranslatable
}

// convertFromHere makes later streams convert text themselves: up to the WAL's present end, or for good
// in SQL_ASCII, where that is only a check and costs little.
func (st *stream) convertFromHere(cause error) error {
	until := max(st.fill.head.Load(), st.template.LSN+1, st.position+1)
	if st.encoding == sqlASCII {
		until = math.MaxUint64
	}
	st.convertUntil.Store(until)
	return fmt.Errorf("%w: %w", ErrNeedsConversion, cause)
}

const sqlASCII = "SQL_ASCII"

// converter is a sink that turns text in the source's encoding into UTF-8.
type converter struct {
	sink
	// convert reports false if some value has no UTF-8 form.
	convert func(values [][]byte) (bool, error)
	named   map[*change.Relation]bool
}

func (s *Source) newConverter(ctx context.Context, out sink) *converter {
	return &converter{sink: out, named: map[*change.Relation]bool{}, convert: func(values [][]byte) (bool, error) { return s.toUTF8(ctx, values) }}
}

func (c *converter) add(one change.Change) error {
	if err := c.convertNames(one.Relation); err != nil {
		return err
	}
	for _, tuple := range []*change.Tuple{&one.Old, &one.New} {
		if *tuple == nil {
			continue
		}
		row := tuple.Values()
		ok, err := c.convert(row)
		if err != nil {
			return err
		}
		if !ok {
			one.Op, one.Old, one.New = change.Unreadable, nil, nil
			break
		}
		*tuple = row.Tuple()
	}
	return c.sink.add(one)
}

func (c *converter) convertNames(relation *change.Relation) error {
	if c.named[relation] {
		return nil
	}
	c.named[relation] = true
	names := make([][]byte, len(relation.Columns))
	for i, column := range relation.Columns {
		names[i] = []byte(column.Name)
	}
	if ok, err := c.convert(names); !ok {
		return err
	}
	for i, name := range names {
		relation.Columns[i].Name = string(name)
	}
	return nil
}

// toUTF8 converts values in place, and reports false if one has no UTF-8 form. The source does the
// converting, since only its tables are sure to give what a copy of the row gives.
func (s *Source) toUTF8(ctx context.Context, values [][]byte) (bool, error) {
	var (
		places  []int
		foreign [][]byte
	)
	for i, value := range values {
		if slices.ContainsFunc(value, func(b byte) bool { return b >= utf8.RuneSelf }) {
			places, foreign = append(places, i), append(foreign, value)
		}
	}
	if len(foreign) == 0 || s.encoding == sqlASCII {
		return !slices.ContainsFunc(foreign, func(value []byte) bool { return !utf8.Valid(value) }), nil
	}
	var converted [][]byte
	err := s.Pool.QueryRow(ctx, `
		SELECT array_agg(convert(value, current_setting('server_encoding')::name, 'UTF8') ORDER BY n)
		FROM unnest($1::bytea[]) WITH ORDINALITY AS u (value, n)`, foreign).Scan(&converted)
	if unconvertible(err) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("convert streamed text to UTF-8: %w", err)
	}
	for n, i := range places {
		values[i] = converted[n]
	}
	return true, nil
}
