package model

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// The limits on the keys that choose rows.
const (
	maxOverrides     = 10_000
	maxReferences    = 1000
	maxKeepLastRows  = 1_000_000
	maxOverrideBytes = 200
)

// normalize gives equal policies one form, whichever way they came.
func (p *Policy) normalize() {
	for _, age := range []*Age{&p.ArchiveAfter, &p.PurgeAfter, &p.TierAfter} {
		if foldNever(age); *age == Never {
			*age = ""
		}
	}
	if p.Overrides = slices.Clone(p.Overrides); len(p.Overrides) == 0 {
		p.Overrides = nil
	}
	for i := range p.Overrides {
		foldNever(&p.Overrides[i].ArchiveAfter)
		foldNever(&p.Overrides[i].PurgeAfter)
	}
	if len(p.References) == 0 {
		p.References = nil
	}
	if p.Unlink.IsZero() {
		p.Unlink = Unlink{}
	}
}

func foldNever(age *Age) {
	if strings.EqualFold(strings.TrimSpace(string(*age)), string(Never)) {
		*age = Never
	}
}

// needsDate reports whether an age can be judged only for a row that has a date.
func (a Age) needsDate() bool { return a.finite() && a.Or("") != Span{} }

func (p *Policy) checkAgeColumn() error {
	if strings.ContainsRune(p.AgeColumn, 0) {
		return errors.New("a column's name holds no NUL character")
	}
	dated := p.ArchiveAfter.needsDate() || p.PurgeFrom == PurgeFromAge ||
		slices.ContainsFunc(p.Overrides, func(o Override) bool { return o.ArchiveAfter.needsDate() })
	if dated && !p.HasAge() {
		return errors.New("name the column that dates a row, such as created_at, or give an age_expression; " +
			"archive_after and purge_from: age need one, unless archive_after is 0d and a where chooses the rows")
	}
	return nil
}

func (p *Policy) checkAgeExpression() error {
	if p.AgeExpression != "" && p.AgeColumn != "" {
		return errors.New("it takes the place of age_column: keep one of the two")
	}
	return checkSQL(p.AgeExpression)
}

func (p *Policy) checkWhere() error {
	if p.ArchiveAfter != "" && !p.HasAge() && p.Where == "" {
		return errors.New("without an age every row would leave: say which rows are due, such as state = 'done', or name an age_column")
	}
	return checkSQL(p.Where)
}

// checkSQL checks the text of an optional key that holds SQL.
func checkSQL(sql string) error {
	if sql != "" && strings.TrimSpace(sql) == "" {
		return errors.New("it is blank: write SQL, or leave the key out")
	}
	return CheckCondition(sql)
}

func (p *Policy) checkOverrides() error {
	if len(p.Overrides) > maxOverrides {
		return fmt.Errorf("the limit is %d: keep each tenant's setting in a table, and read it in age_expression", maxOverrides)
	}
	named := make(map[string]bool, len(p.Overrides))
	for i, o := range p.Overrides {
		switch {
		case strings.TrimSpace(o.Name) == "" || len(o.Name) > maxOverrideBytes || strings.ContainsRune(o.Name, 0):
			return fmt.Errorf("entry %d needs a name of 1 to %d characters, by which its rows are counted", i+1, maxOverrideBytes)
		case named[o.Name]:
			return fmt.Errorf("two are named %q: give each a name of its own", o.Name)
		}
		named[o.Name] = true
		if err := o.check(); err != nil {
			return fmt.Errorf("%q: %w", o.Name, err)
		}
	}
	return nil
}

func (o Override) check() error {
	if o.Where == "" {
		return errors.New("where: say which rows it is for, such as plan = 'free'")
	}
	if o.ArchiveAfter == "" && o.PurgeAfter == "" {
		return errors.New("it changes nothing: give it archive_after, purge_after or both")
	}
	return cmp.Or(
		inKey("where", checkSQL(o.Where)),
		inKey("archive_after", checkAgeOrNever(o.ArchiveAfter)),
		inKey("purge_after", checkAgeOrNever(o.PurgeAfter)),
	)
}

func checkAgeOrNever(a Age) error {
	if a == Never {
		return nil
	}
	return checkAge(a)
}

func (p *Policy) checkKeepLast() error {
	if p.KeepLast == nil {
		return nil
	}
	if n := p.KeepLast.Rows; n < 1 || n > maxKeepLastRows {
		return fmt.Errorf("rows: %d is out of range: write 1 to %d, as in {rows: 10, per: [project_id]}", n, maxKeepLastRows)
	}
	return inKey("per", checkColumnNames(p.KeepLast.Per))
}

func checkColumnNames(names []string) error {
	if slices.ContainsFunc(names, func(name string) bool { return strings.TrimSpace(name) == "" || strings.ContainsRune(name, 0) }) {
		return errors.New("each entry must be a column's name")
	}
	return nil
}

func (p *Policy) checkReferences() error {
	if len(p.References) > maxReferences {
		return fmt.Errorf("the limit is %d", maxReferences)
	}
	for i, r := range p.References {
		if err := r.check(); err != nil {
			return fmt.Errorf("entry %d: %w", i+1, err)
		}
	}
	return nil
}

func (r Reference) check() error {
	if r.Table == "" || len(r.Columns) == 0 {
		return errors.New("name the table and the columns that point, as in {table: notes, columns: [owner_id]}")
	}
	if len(r.ToColumns) > 0 && len(r.ToColumns) != len(r.Columns) {
		return errors.New("columns and to_columns must list the same number of columns")
	}
	_, table := ParseTableName(r.Table)
	_, to := ParseTableName(cmp.Or(r.To, r.Table))
	return cmp.Or(
		inKey("table", table),
		inKey("to", to),
		inKey("columns", checkColumnNames(r.Columns)),
		inKey("to_columns", checkColumnNames(r.ToColumns)),
		inKey("where", checkSQL(r.Where)),
	)
}

func checkKeyNames(entries []string) error {
	for _, entry := range entries {
		if _, err := ParseKeyName(entry); err != nil {
			return err
		}
	}
	return nil
}
