version: "2"

run:
  allow-parallel-runners: true
  build-tags: [browser, client, compat, engines, pgbouncer, suppliers]

linters:
  default: standard
  enable:
    - asasalint
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - funlen
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - intrange
    - makezero
    - modernize
    - nilnesserr
    - noctx
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
    - wastedassign
  settings:
    # The layout: each group of packages imports only the groups before it. docs/design.md lists them.
    depguard:
      rules:
        core:
          files: ["${base-path}/internal/core/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/internal/pg
            - pkg: github.com/pgstow/pgstow/internal/sandbox
            - pkg: github.com/pgstow/pgstow/replication
            - pkg: github.com/pgstow/pgstow/migrations
            - pkg: github.com/pgstow/pgstow/internal/control
            - pkg: github.com/pgstow/pgstow/archive
            - pkg: github.com/pgstow/pgstow/raftstore
            - pkg: github.com/pgstow/pgstow/internal/auth
            - pkg: github.com/pgstow/pgstow/retention
            - pkg: github.com/pgstow/pgstow/internal/tier
            - pkg: github.com/pgstow/pgstow/internal/engine
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        pg:
          files: ["${base-path}/internal/pg/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/internal/sandbox
            - pkg: github.com/pgstow/pgstow/replication
            - pkg: github.com/pgstow/pgstow/migrations
            - pkg: github.com/pgstow/pgstow/internal/control
            - pkg: github.com/pgstow/pgstow/archive
            - pkg: github.com/pgstow/pgstow/raftstore
            - pkg: github.com/pgstow/pgstow/internal/auth
            - pkg: github.com/pgstow/pgstow/retention
            - pkg: github.com/pgstow/pgstow/internal/tier
            - pkg: github.com/pgstow/pgstow/internal/engine
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        sandbox:
          files: ["${base-path}/internal/sandbox/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/replication
            - pkg: github.com/pgstow/pgstow/migrations
            - pkg: github.com/pgstow/pgstow/internal/control
            - pkg: github.com/pgstow/pgstow/archive
            - pkg: github.com/pgstow/pgstow/raftstore
            - pkg: github.com/pgstow/pgstow/internal/auth
            - pkg: github.com/pgstow/pgstow/retention
            - pkg: github.com/pgstow/pgstow/internal/tier
            - pkg: github.com/pgstow/pgstow/internal/engine
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        source-and-control:
          files: ["${base-path}/replication/**", "${base-path}/migrations/**", "${base-path}/internal/control/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/archive
            - pkg: github.com/pgstow/pgstow/raftstore
            - pkg: github.com/pgstow/pgstow/internal/auth
            - pkg: github.com/pgstow/pgstow/retention
            - pkg: github.com/pgstow/pgstow/internal/tier
            - pkg: github.com/pgstow/pgstow/internal/engine
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        archive-and-auth:
          files: ["${base-path}/archive/**", "${base-path}/raftstore/**", "${base-path}/internal/auth/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/retention
            - pkg: github.com/pgstow/pgstow/internal/tier
            - pkg: github.com/pgstow/pgstow/internal/engine
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        retention-and-tier:
          files: ["${base-path}/retention/**", "${base-path}/internal/tier/**", "!$test", "!**/tiertest/**"]
          deny:
            - pkg: github.com/pgstow/pgstow/internal/engine
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        engine:
          files: ["${base-path}/internal/engine/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/internal/history
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        history:
          files: ["${base-path}/internal/history/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/api
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        api:
          files: ["${base-path}/api/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/internal/app
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
        app:
          files: ["${base-path}/internal/app/**", "!$test"]
          deny:
            - pkg: github.com/pgstow/pgstow/cmd
            - pkg: github.com/pgstow/pgstow/test
    funlen:
      lines: 80
      statements: 50
    gocognit:
      min-complexity: 25
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{ allowTypesBefore: "*testing.T,testing.TB" }]
        - name: error-return
        - name: exported
          arguments: [disableStutteringCheck]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code
        - name: var-naming
  exclusions:
    presets: [std-error-handling]
    rules:
      # A table of cases is long without being complex.
      - path: _test\.go
        linters: [funlen, gocognit]
      # After a commit or a failure, a rollback has nothing to report.
      - source: 'defer .*\.Rollback\('
        linters: [errcheck]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/pgstow/pgstow]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
