//go:build suppliers

package pgserver

import "testing"

func TestEachSupplierGivesAServerThatRuns(t *testing.T) {
	for _, s := range suppliers {
		t.Run(s.tool, func(t *testing.T) {
			cache, err := NewScratch(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			defer cache.Close()
			if err := giveToServerUser(cache.Dir); err != nil {
				t.Fatal(err)
			}
			t.Setenv("PGSTOW_CACHE", cache.Dir)
			binaries, err := fetch(t.Context(), 0, []supplier{s})
			if err != nil {
				t.Fatal(err)
			}
			t.Setenv("PGBIN", binaries.Dir)
			server, err := New(t.Context(), Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer server.Close()
			const sql = "CREATE EXTENSION citext; SELECT starts_with(setting, current_setting('test.cache')) FROM pg_config WHERE name = 'SHAREDIR'"
			if got, err := server.Query(t.Context(), "postgres", "SET test.cache = '"+cache.Dir+"'; "+sql); got != "t" || err != nil {
				t.Errorf("the server does not run from the cache: %q, %v", got, err)
			}
		})
	}
}
