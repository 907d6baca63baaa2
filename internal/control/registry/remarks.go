package registry

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/pgstow/pgstow/internal/control/kv"
	"github.com/pgstow/pgstow/internal/core/model"
)

// Remarks are what users record on a table, or on a schema, which is a TableName with no Name.
type Remarks struct {
	Description string `json:"description" maxLength:"4000"`
	Owner       string `json:"owner" maxLength:"300"`
	Labels      Labels `json:"labels"`
	Ignored     bool   `json:"ignored" doc:"It gets no suggestion and no policy"`
}

// Labels are a list of words, or values by name.
type Labels struct {
	Words  []string
	Values map[string]string
}

// MarshalJSON writes the form that was read.
func (l Labels) MarshalJSON() ([]byte, error) {
	if l.Values != nil {
		return json.Marshal(l.Values)
	}
	return json.Marshal(append([]string{}, l.Words...))
}

// UnmarshalJSON reads a list of strings, or an object of them.
func (l *Labels) UnmarshalJSON(data []byte) error {
	*l = Labels{}
	if json.Unmarshal(data, &l.Words) == nil || json.Unmarshal(data, &l.Values) == nil {
		return nil
	}
	return errors.New(`labels must be a list of words, or an object such as {"tier": "gold"}`)
}

const remarks = kv.Table[Remarks]("remarks")

func remarksKey(source string, on model.TableName) string {
	return source + "/" + on.Schema + "\x00" + on.Name
}

// GetRemarks reads what is recorded on a table or a schema, and reports whether anything is.
func GetRemarks(r kv.Reader, source string, on model.TableName) (found Remarks, recorded bool, err error) {
	found, err = remarks.Lookup(r, remarksKey(source, on))
	return found, remarks.Has(r, remarksKey(source, on)), err
}

// PutRemarks stores remarks. It refuses to ignore what has a policy.
func PutRemarks(tx *kv.Tx, source string, on model.TableName, r Remarks) error {
	if _, err := sources.Get(tx, source); err != nil {
		return err
	}
	all, err := Policies(tx, source)
	if err != nil {
		return err
	}
	for _, p := range all {
		if name := p.Name(); r.Ignored && (name == on || on.Name == "" && name.Schema == on.Schema) {
			return fmt.Errorf("%w: %s.%s has a policy, so it cannot be ignored: delete the policy first", ErrConflict, source, name)
		}
	}
	remarks.Put(tx, remarksKey(source, on), r)
	return nil
}

// DeleteRemarks forgets what is recorded on a table or a schema.
func DeleteRemarks(tx *kv.Tx, source string, on model.TableName) {
	remarks.Delete(tx, remarksKey(source, on))
}

// Ignored reports whether a table, or its schema, is marked as ignored.
func Ignored(r kv.Reader, source string, table model.TableName) (bool, error) {
	own, _, err1 := GetRemarks(r, source, table)
	schema, _, err2 := GetRemarks(r, source, model.TableName{Schema: table.Schema})
	return own.Ignored || schema.Ignored, errors.Join(err1, err2)
}

func refuseIgnored(r kv.Reader, source string, table model.TableName) error {
	ignored, err := Ignored(r, source, table)
	if err != nil || !ignored {
		return err
	}
	return fmt.Errorf("%w: %s.%s or its schema is marked as ignored, so it takes no policy: clear that under /api/v1/sources/%[2]s first", ErrConflict, source, table)
}

func deleteRemarks(tx *kv.Tx, source string) error {
	all, err := remarks.List(tx, source+"/")
	for _, item := range all {
		remarks.Delete(tx, item.Key)
	}
	return err
}
