package parquetfile

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

// Summarize reads all of a file whose Summary is lost, and gives one by which to Open it. It has no bounds.
func Summarize(size int64, fetch Fetch) (Summary, error) {
	metadata, err := readFooter(size, fetch)
	if err != nil {
		return Summary{}, err
	}
	s, out := Summary{Rows: metadata.NumRows, Bytes: size}, &spanWriter{Writer: io.Discard, whole: sha256.New(), part: sha256.New()}
	spanTo := func(end int64) (Span, error) {
		if end <= out.size || end > size {
			return Span{}, fmt.Errorf("%w: its row groups overlap, or lie outside it", ErrDamaged)
		}
		content, err := fetch(out.size, end-out.size)
		if err != nil {
			return Span{}, err
		}
		_, _ = out.Write(content) // It only takes checksums.
		return out.cut(), nil
	}
	for _, group := range metadata.RowGroups {
		var end int64
		for _, chunk := range group.Columns { // No column has a dictionary, so each begins with its data.
			end = max(end, chunk.MetaData.DataPageOffset+chunk.MetaData.TotalCompressedSize)
		}
		span, err := spanTo(end)
		if err != nil {
			return Summary{}, err
		}
		s.Groups = append(s.Groups, Group{Span: span, Rows: int(group.NumRows)})
	}
	s.Footer, err = spanTo(size)
	s.SHA256 = hex.EncodeToString(out.whole.Sum(nil))
	return s, err
}

func readFooter(size int64, fetch Fetch) (metadata format.FileMetaData, err error) {
	const tailBytes = 8 // The footer's length, and the magic.
	tail, err := fetch(max(0, size-tailBytes), tailBytes)
	if err != nil {
		return metadata, err
	}
	if len(tail) != tailBytes || string(tail[4:]) != magic || int64(binary.LittleEndian.Uint32(tail)) > size-tailBytes {
		return metadata, fmt.Errorf("%w: it does not end as a Parquet file does", ErrDamaged)
	}
	length := int64(binary.LittleEndian.Uint32(tail))
	footer, err := fetch(size-tailBytes-length, length)
	if err != nil {
		return metadata, err
	}
	if err := thrift.Unmarshal(new(thrift.CompactProtocol), footer, &metadata); err != nil {
		return metadata, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return metadata, nil
}
