package api

import (
	"maps"
	"slices"

	"github.com/danielgtaylor/huma/v2"
)

// rowsRequest is for the OpenAPI document. Filters are named after columns, so reading parses the whole query itself.
type rowsRequest struct {
	Table  string `path:"table" maxLength:"800" doc:"source.schema.table, source.table, or a plain name that only one of your tables has"`
	Select string `query:"select" doc:"Columns and embedded tables, such as id,sum:total,doc->>city,items(*)"`
	Or     string `query:"or" doc:"Filters of which one must hold, such as (id.lt.3,and(total.gt.9,status.eq.paid)). not.or negates it"`
	And    string `query:"and" doc:"Filters that must all hold, written as for or. not.and negates it"`
	Order  string `query:"order" doc:"Such as created_at.desc,id. Default: the key, or the age column when filtering on it"`
	Limit  string `query:"limit" doc:"Rows in a page, up to 10000. Default: in JSON 100, or 10000 under /rest/v1; every row in NDJSON and CSV"`
	Offset string `query:"offset" doc:"Rows to pass over, up to 100000"`
	Cursor string `query:"cursor" doc:"next_cursor, or the header Next-Cursor, of the page before"`
	Accept string `header:"Accept" doc:"application/json, application/x-ndjson, text/csv, or application/vnd.pgrst.object+json for exactly one row"`
	Range  string `header:"Range" doc:"The first and last row, counted from 0, such as 0-24"`
	Prefer string `header:"Prefer" doc:"count=exact puts the number of matching rows in Content-Range"`
}

const filtersDoc = "Any other parameter is a filter, and an unknown one is refused. Write column=[not.]operator.value, such as customer_id=eq.42, " +
	"with one of eq, neq, gt, gte, lt, lte, in, is, isdistinct, like, ilike, match, imatch, cs, cd, ov, sl, sr, nxr, nxl, adj, fts, plfts, phfts and wfts. " +
	"A column may have a path into JSON, as in doc->>city. An embedded table's name and a dot lead its own filters, order, limit and offset."

// describeRows adds to the OpenAPI document what huma cannot tell from the types of a route that reads rows.
func (s *Server) describeRows(path string, page func(rows *huma.Schema) *huma.Schema) *huma.Operation {
	operation, text := s.huma.OpenAPI().Paths[path].Get, &huma.Schema{Type: huma.TypeString}
	operation.Parameters[slices.IndexFunc(operation.Parameters, func(p *huma.Param) bool { return p.Name == "filters" })].Description = filtersDoc
	row := &huma.Schema{Type: huma.TypeObject, AdditionalProperties: true}
	whole := operation.Responses["200"]
	whole.Content = map[string]*huma.MediaType{
		mediaJSON: {Schema: page(&huma.Schema{Type: huma.TypeArray, Items: row})}, mediaObject: {Schema: row}, mediaNDJSON: {Schema: row}, mediaCSV: {Schema: text},
	}
	whole.Headers = map[string]*huma.Param{
		"Content-Range": {Description: "The rows sent and, if counted, their total, such as 0-24/310", Schema: text},
		"Next-Cursor":   {Description: "The cursor of the next page, if there is one", Schema: text},
	}
	operation.Responses["206"] = &huma.Response{Description: "Some of the rows that were counted", Content: maps.Clone(whole.Content), Headers: whole.Headers}
	return operation
}

func itemsPage(rows *huma.Schema) *huma.Schema {
	return &huma.Schema{Type: huma.TypeObject, Properties: map[string]*huma.Schema{"items": rows, "next_cursor": {Type: huma.TypeString}}}
}
