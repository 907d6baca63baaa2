package tier

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/pgstow/pgstow/internal/core/crashpoint"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/tier/objectstore"
	"github.com/pgstow/pgstow/internal/tier/parquetfile"
)

// digest stands for a collection of rows, in any order.
type digest struct {
	rows int64
	sum  [4]uint64
}

// digester adds rows to a digest.
type digester struct {
	digest
	// spelled is the last row: each value after its length plus one, and NULL as a zero.
	spelled []byte
}

func (d *digester) add(row parquetfile.Row) error {
	d.spelled = d.spelled[:0]
	for _, value := range row {
		length := uint64(len(value)) + 1
		if value == nil {
			length = 0
		}
		d.spelled = append(binary.AppendUvarint(d.spelled, length), value...)
	}
	hash := sha256.Sum256(d.spelled)
	for i := range d.sum {
		d.sum[i] += binary.LittleEndian.Uint64(hash[8*i:])
	}
	d.rows++
	return nil
}

// draft is a file on its way to the store. It is written to local disk first, so that the statement
// that fills it never waits for the store.
type draft struct {
	*parquetfile.Writer
	file    *os.File
	columns []parquetfile.Column
	// carried stands for the rows taken over from the file that this one replaces.
	carried digester
}

func newDraft(d parquetfile.Description) (*draft, error) {
	f, err := newTempFile()
	if err != nil {
		return nil, err
	}
	return &draft{Writer: parquetfile.NewWriter(f, d), file: f, columns: d.Columns}, nil
}

func (d *draft) discard() { discardTempFile(d.file) }

// carry takes over the rows of a file, except those at the places given for each group.
func (d *draft) carry(old *Reader, except map[int][]int32) error {
	columns := make([]model.Column, len(d.columns))
	for i, c := range d.columns {
		columns[i] = model.Column{ID: c.ID, OID: c.OID, Replaces: c.Replaces}
	}
	for group := range old.file.Groups {
		if err := old.Load(group); err != nil {
			return err
		}
		values, err := old.Read(columns)
		if err != nil {
			return err
		}
		if err := d.take(values, except[group]); err != nil {
			return err
		}
	}
	return nil
}

// take adds rows that are given column by column, except those at some places, which are in order.
func (d *draft) take(values [][][]byte, except []int32) error {
	row := make(parquetfile.Row, len(values))
	for place := range values[0] {
		if len(except) > 0 && int(except[0]) == place {
			except = except[1:]
			continue
		}
		for column := range row {
			row[column] = values[column][place]
		}
		if err := errors.Join(d.carried.add(row), d.Write(row)); err != nil {
			return err
		}
	}
	return nil
}

// upload stores a draft in a folder and reads it back. The digest is of the rows that came back.
func (k Keeper) upload(ctx context.Context, d *draft, folder string) (file, digest, error) {
	summary, err := d.Close()
	if err != nil {
		return file{}, digest{}, err
	}
	store, err := objectstore.Open(k.Store)
	if err != nil {
		return file{}, digest{}, err
	}
	f := file{folder + strings.ToLower(rand.Text()) + ".parquet", summary}
	if err := k.announce(ctx, f.Path); err != nil {
		return file{}, digest{}, err
	}
	crashpoint.Hit("tier.announced")
	if err := store.Put(ctx, f.Path, io.NewSectionReader(d.file, 0, f.Bytes)); err != nil {
		return file{}, digest{}, err
	}
	crashpoint.Hit("tier.uploaded")
	stored, err := readBack(ctx, store, f)
	return f, stored, err
}

// readBack fetches and decodes every byte of a file.
func readBack(ctx context.Context, store objectstore.Store, entry file) (digest, error) {
	r, err := open(entry, func(offset, length int64) ([]byte, error) {
		if offset+length == entry.Bytes {
			length++ // Other readers look for the footer at the end, so nothing may follow it.
		}
		return store.Get(ctx, entry.Path, offset, length)
	})
	if err != nil {
		return digest{}, err
	}
	var d digester
	for group := range entry.Groups {
		if err := r.Load(group); err != nil {
			return digest{}, err
		}
		if err := r.Each(func(_ int, row parquetfile.Row) error { return d.add(row) }); err != nil {
			return digest{}, naming(entry.Path, err)
		}
	}
	return d.digest, nil
}
