VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LDFLAGS := -s -w -X main.version=$(VERSION)
TOOLS   ?= $(HOME)/.cache/pgstow/tools
LINT    := $(TOOLS)/golangci-lint-v2.15.0
NFPM    := $(TOOLS)/nfpm-v2.48.0
RELEASE_TOOLS := $(TOOLS)/release

ENGINES        ?= minio seaweedfs trino spark
ENGINES_FOLDER ?= $(HOME)/.cache/pgstow/engines

PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64 windows/arm64

# Tests that build the binary are invisible to Go's test cache, hence -count=1.
TEST   := go test -count=1 -timeout 15m
PKGS   ?= ./...
ENGINE := ./replication/... ./archive/... ./retention/... ./internal/engine/worker/... ./internal/engine/preflight/...
VERSIONED := Awkward|TypesThat|Generated|Keyless|Partitions|Publication|Backlog|Promoted|Invalidated|FamilyLeaves|LargeValues|AnOwner|Spans|KeysCompare|WhatATrigger|AnotherSubscriber|UnlinkRecords|WhatAUsing

# What test-race runs: every test of CONCURRENT, and the worker's tests that match RACING.
CONCURRENT := ./replication ./archive ./retention ./raftstore/... ./internal/pg ./internal/control/alerts \
              ./internal/engine/mirror ./internal/app/daemon ./api/internal/cache
RACING     := Overlapping|ASmallTable|FallsBehind|DuringRemoval|Fences|ARunningWorker|ALongBacklog|CanBeCancelled|ReclaimFollows|DuringAPurge

.PHONY: help build test test-race test-compat test-versions test-matrix test-console test-client lint-release test-engines test-pooler test-rules test-suppliers lint demo bench chaos chaos-checks model dist clean

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## build bin/pgstow
	go build -ldflags '$(LDFLAGS)' -o bin/pgstow ./cmd/pgstow

demo: build ## run pgstow between two throwaway servers, until Ctrl-C
	@bin/pgstow demo $(ARGS)

test: ## run the tests, against real PostgreSQL servers (PKGS=./api/... narrows them; COVER=file keeps a coverage profile)
	$(TEST) $(if $(COVER),-coverpkg ./... -coverprofile $(COVER)) $(PKGS)

test-race: ## run the concurrent packages with the race detector (needs a C compiler)
	CGO_ENABLED=1 $(TEST) -race $(CONCURRENT)
	CGO_ENABLED=1 $(TEST) -race -run '$(RACING)' ./internal/engine/worker

test-compat: ## build the release from git history, and check that its data still opens and its names remain
	$(TEST) -tags compat ./test/compat

test-versions: ## run the tests that differ most by PostgreSQL version (PGSTOW_TEST_PG chooses it)
	$(TEST) -run '$(VERSIONED)' ./internal/engine/worker

test-matrix: ## run all tests on PostgreSQL 14 to 18, and the engine's on both mixed pairs
	for version in 14 15 16 17 18; do echo "PostgreSQL $$version"; PGSTOW_TEST_PG=$$version $(TEST) $(PKGS) || exit; done
	PGSTOW_TEST_SOURCE_PG=14 PGSTOW_TEST_ARCHIVE_PG=18 $(TEST) $(ENGINE)
	PGSTOW_TEST_SOURCE_PG=18 PGSTOW_TEST_ARCHIVE_PG=14 $(TEST) $(ENGINE)

test-console: ## type-check the console, then drive it in Chromium (SCREENSHOTS=folder keeps pictures)
	npx --yes --package typescript@7.1.2 tsc --project api/console
	$(TEST) -tags browser ./api/console

test-client: ## generate a client from the OpenAPI document, and run the manual's walk with it (needs npm)
	$(TEST) -tags client -run GeneratedClient ./api

test-engines: ## read history with PyIceberg, DuckDB, postgrest-js and ENGINES (needs micromamba and npm)
	test/engines/install $(ENGINES_FOLDER) python minio postgrest-js $(ENGINES)
	PGSTOW_ENGINES_FOLDER=$(ENGINES_FOLDER) PGSTOW_ENGINES='$(ENGINES)' $(TEST) -tags engines ./test/engines

test-pooler: ## check that a connection pooler is refused (needs pgbouncer)
	PATH="$$PATH:/usr/sbin" $(TEST) -tags pgbouncer -run Pooler ./internal/engine/preflight

test-rules: ## check the Prometheus alert rules (needs promtool)
	promtool check rules --lint-fatal deploy/prometheus/alerts.yml
	promtool test rules deploy/prometheus/alerts_test.yml

test-suppliers: ## fetch PostgreSQL in each way, and start it (needs micromamba and apt)
	$(TEST) -tags suppliers -run EachSupplier ./internal/sandbox/pgserver

lint: $(LINT) ## run golangci-lint, which includes go vet and the formatters' checks
	$(LINT) run $(PKGS)

# GoReleaser's check wants a remote, which a copy of the tree may lack, so it runs in an empty repository that has one.
lint-release: $(RELEASE_TOOLS) ## check the GitHub workflows and GoReleaser's configuration (needs micromamba)
	$(RELEASE_TOOLS)/bin/actionlint .github/workflows/*.yml
	dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && cd "$$dir" && git init -q && \
		git remote add origin https://github.com/pgstow/pgstow && $(RELEASE_TOOLS)/bin/goreleaser check "$(CURDIR)/.goreleaser.yaml"

$(RELEASE_TOOLS):
	micromamba create --yes --quiet --prefix $@ --channel conda-forge actionlint goreleaser

$(LINT):
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv $(TOOLS)/golangci-lint $@

bench: build ## compare pgstow with its peers (ARGS=-help lists the options)
	go run ./test/bench -pgstow bin/pgstow $(ARGS)

chaos: ## inject faults into a cluster under load, then account for every row
	go run ./test/chaos $(ARGS)

chaos-checks: ## die at each named crash point; show that a broken build is caught
	go run ./test/chaos -mode crashpoints
	go run ./test/chaos -mode sabotage

model: ## check the protocol's model (needs spin)
	test/spec/check

dist: $(NFPM) ## fill dist/ with static binaries, deb and rpm (PLATFORMS narrows them)
	NFPM=$(NFPM) deploy/dist $(VERSION) $(PLATFORMS)

$(NFPM):
	GOBIN=$(TOOLS) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
	mv $(TOOLS)/nfpm $@

clean: ## remove what was built
	rm -rf bin dist
