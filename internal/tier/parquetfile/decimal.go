package parquetfile

import (
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/parquet-go/parquet-go"
)

const (
	shortDigits  = 9  // These fit an int32.
	narrowDigits = 18 // These fit an int64.
	wideDigits   = 38 // These fit wideBytes, and are the most that DuckDB, Trino and Spark take.
	wideBytes    = 16
)

var wideModulus = new(big.Int).Lsh(big.NewInt(1), 8*wideBytes)

func decimal(precision, scale int) codec {
	if precision > narrowDigits {
		return wideDecimal(precision, scale)
	}
	physical := parquet.Int64Type
	if precision <= shortDigits {
		physical = parquet.Int32Type
	}
	return codec{deltas(parquet.Decimal(scale, precision, physical)), func(text []byte) (parquet.Value, bool) {
		n, err := strconv.ParseInt(unscaled(text, precision, scale), 10, 64)
		if precision <= shortDigits {
			return parquet.Int32Value(int32(n)), err == nil
		}
		return parquet.Int64Value(n), err == nil
	}, func(dst []byte, v parquet.Value) []byte {
		return placePoint(strconv.AppendInt(dst, integerOf(v), 10), len(dst), scale)
	}, true}
}

// integerOf goes by the value's own width, since format 1 stored short decimals in 64 bits too.
func integerOf(v parquet.Value) int64 {
	if v.Kind() == parquet.Int32 {
		return int64(v.Int32())
	}
	return v.Int64()
}

// wideDecimal stores two's complement, most significant byte first.
func wideDecimal(precision, scale int) codec {
	return codec{parquet.Decimal(scale, precision, parquet.FixedLenByteArrayType(wideBytes)), func(text []byte) (parquet.Value, bool) {
		n, ok := new(big.Int).SetString(unscaled(text, precision, scale), 10)
		if !ok {
			return parquet.Value{}, false
		}
		return parquet.FixedLenByteArrayValue(n.Mod(n, wideModulus).FillBytes(make([]byte, wideBytes))), true
	}, func(dst []byte, v parquet.Value) []byte {
		n := new(big.Int).SetBytes(v.ByteArray())
		if n.BitLen() == 8*wideBytes {
			n.Sub(n, wideModulus)
		}
		return placePoint(n.Append(dst, 10), len(dst), scale)
	}, true}
}

// unscaled gives the digits of a number times 10^scale, or nothing if it does not fit.
func unscaled(text []byte, precision, scale int) string {
	whole, fraction, _ := strings.Cut(string(text), ".")
	fraction = strings.TrimRight(fraction, "0")
	if len(fraction) > scale || len(strings.TrimLeft(whole, "-0")) > precision-scale {
		return ""
	}
	return whole + fraction + strings.Repeat("0", scale-len(fraction))
}

// placePoint divides the integer at text[start:] by 10^scale.
func placePoint(text []byte, start, scale int) []byte {
	if scale == 0 {
		return text
	}
	if text[start] == '-' {
		start++
	}
	for len(text)-start <= scale {
		text = slices.Insert(text, start, '0')
	}
	return slices.Insert(text, len(text)-scale, '.')
}
