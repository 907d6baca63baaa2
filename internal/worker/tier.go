package worker

import (
	"context"
	"errors"

	"github.com/pgstow/pgstow/archive"
	"github.com/pgstow/pgstow/internal/model"
	"github.com/pgstow/pgstow/retention"
)

var errNoTiering = errors.New("tier_after does not work yet")

func (j *job) tier(context.Context) error { return errNoTiering }

func (j *job) purgeTiered(context.Context, custody, purgeRule) error { return nil }

func (j *job) verifyTiered(context.Context, archive.Table) error { return nil }

func (j *job) recallTiered(context.Context, *retention.Restore) error { return nil }

func (v *view) previewTier(context.Context, model.Policy, archive.Table, *model.Execution) error {
	return errNoTiering
}

func (v *view) previewTieredPurge(context.Context, archive.Table, purgeRule) (int64, error) {
	return 0, nil
}

func (v *view) tieredSizes(context.Context, map[int32]*model.TableStatus) error { return nil }

func checkTiering(_ context.Context, spec model.Spec) (findings model.Findings) {
	for _, p := range spec.Policies {
		if p.TierAfter != "" {
			findings = append(findings, model.Finding{Severity: model.Error, Code: "tier", Source: spec.Source.Name,
				Table: p.Name().String(), Message: errNoTiering.Error(), Fix: "remove tier_after"})
		}
	}
	return findings
}
