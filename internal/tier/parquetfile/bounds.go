package parquetfile

import "github.com/parquet-go/parquet-go"

// A longer text would swell the manifest.
const maxBoundBytes = 200

// extent follows the range of one column's values.
type extent struct {
	low, high parquet.Value
	nulls     bool
	// lost is set once a value falls outside what the column's Parquet type can order.
	lost bool
}

func (e *extent) add(kind parquet.Type, v parquet.Value) {
	switch {
	case e.lost:
	case v.IsNull():
		e.nulls = true
	case v.Kind() == parquet.ByteArray && len(v.ByteArray()) > maxBoundBytes:
		e.lost = true
	case e.low.IsNull():
		e.low, e.high = v.Clone(), v.Clone()
	case kind.Compare(v, e.high) > 0:
		e.high = v.Clone()
	case kind.Compare(v, e.low) < 0:
		e.low = v.Clone()
	}
}

func (e *extent) merge(kind parquet.Type, other extent) {
	e.nulls, e.lost = e.nulls || other.nulls, e.lost || other.lost
	if !other.low.IsNull() {
		e.add(kind, other.low)
		e.add(kind, other.high)
	}
}

func (e *extent) record(bounds Bounds, f *field) {
	if e.lost {
		return
	}
	bound := Bound{Nulls: e.nulls}
	if !e.low.IsNull() {
		bound.Min, bound.Max = new(string(f.print(nil, e.low))), new(string(f.print(nil, e.high)))
	}
	bounds[BoundKey(f.ID, f.OID)] = bound
}
