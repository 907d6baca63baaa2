package api

import (
	"cmp"
	"context"
	"net/http"
	"slices"

	"github.com/pgstow/pgstow/internal/auth/access"
	"github.com/pgstow/pgstow/internal/core/model"
	"github.com/pgstow/pgstow/internal/engine/worker"
)

// preflight checks a source and, unless table is empty, one of its policies. It returns the
// warnings, or a problem with every finding. Other policies' faults are theirs alone.
func preflight(ctx context.Context, c *call, spec model.Spec, table string) (model.Findings, error) {
	ownsSource := c.Rights.Can(access.Manage, access.Table{Source: spec.Source.Name})
	seesRows := c.maySeeErrors(access.TableOf(spec.Source.Name, table))
	findings := model.Findings{}
	for _, f := range worker.Check(ctx, spec) {
		switch {
		case f.Table == "" && !ownsSource && f.Severity == model.Error:
			f.Message, f.Fix = "the source or its archive is not ready", "ask an admin to run pgstow check"
			findings = append(findings, f)
		case f.Table != "" && f.Table == table && !seesRows && f.Severity != model.Error: // Warnings count rows.
		case f.Table != "" && f.Table == table && !seesRows && f.Code == model.CodeUnreachable: // Any failed statement, with PostgreSQL's words.
			f.Message = "a check failed: " + hiddenReason
			findings = append(findings, f)
		case f.Table == "" && ownsSource, f.Table != "" && f.Table == table:
			findings = append(findings, f)
		}
	}
	if !findings.Failed() {
		return findings, nil
	}
	slices.SortStableFunc(findings, func(a, b model.Finding) int { return cmp.Compare(a.Severity, b.Severity) }) // Errors first.
	p := refusal(http.StatusUnprocessableEntity, "the preflight failed: "+findings[0].Message)
	if table != "" && findings[0].Code == model.CodeUnreachable {
		p = unavailable(p.Detail) // The policy may be sound. For a source, the URL is what is wrong.
	}
	p.Findings = findings
	return nil, p
}
