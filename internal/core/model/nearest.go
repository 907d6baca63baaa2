package model

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest picks the name that a misspelt one most likely means. It is empty when none comes close.
func Nearest(misspelt string, names []string) (nearest string) {
	if len(misspelt) > 4*MaxNameBytes {
		return ""
	}
	best := max(2, len(misspelt)/3) + 1
	for _, name := range names {
		if distance := levenshtein.ComputeDistance(strings.ToLower(misspelt), strings.ToLower(name)); distance < best {
			nearest, best = name, distance
		}
	}
	return nearest
}
