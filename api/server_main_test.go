package api

import (
	"testing"

	"github.com/pgstow/pgstow/test/pgtest"
)

func TestMain(m *testing.M) { pgtest.CheckLeaks(m) }
