package rowset

import "github.com/jackc/pgx/v5"

// Bag counts the copies of rows. Only a keyless row can have more than one.
type Bag map[Row]int

// NewBag counts rows.
func NewBag(rows []Row) Bag {
	bag := make(Bag, len(rows))
	for _, row := range rows {
		bag[row]++
	}
	return bag
}

// Take uses one copy of a row up, and reports whether there was one.
func (b Bag) Take(row Row) bool {
	n := b[row]
	if n > 0 {
		b[row] = n - 1
	}
	return n > 0
}

// CollectCounts reads the digests of keyless rows, each followed by its count.
func CollectCounts(rows pgx.Rows) (Bag, error) {
	var (
		bag    = Bag{}
		digest []byte
		n      int
	)
	_, err := pgx.ForEachRow(rows, []any{&digest, &n}, func() error {
		bag[NewRow([][]byte{digest})] = n
		return nil
	})
	return bag, err
}
