version: "2"

run:
  build-tags: [dpdk]
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocritic
    - godox
    - intrange
    - misspell
    - nilnesserr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # Imports run one way. Each line may import only from itself and the lines above it:
    #
    #   core     internal/{core,consensus,flash}, raftlog, flashlog, nvm, ganged, dataplane
    #   sys      internal/{sys,config}
    #   storage  internal/{storage,rocks}, rocksdb, repair
    #   client   client, internal/inhouse (without storage)
    #   server   internal/server, node
    #   front    internal/front, cmd
    #   testkit  internal/testkit, test
    #
    # Tests may import anything.
    depguard:
      rules:
        core:
          list-mode: lax
          files:
            - "${config-path}/internal/{core,consensus,flash}/**"
            - "${config-path}/{raftlog,flashlog,nvm,ganged}/**"
            - "!**/{applytest,storetest}/**"
            - "!$test"
          allow:
            - github.com/eyewall-io/eyewall/internal/core/
            - github.com/eyewall-io/eyewall/internal/consensus$
            - github.com/eyewall-io/eyewall/internal/flash$
            - github.com/eyewall-io/eyewall/dataplane$
            - github.com/eyewall-io/eyewall/flashlog$
            - github.com/eyewall-io/eyewall/ganged$
            - github.com/eyewall-io/eyewall/nvm$
            - github.com/eyewall-io/eyewall/raftlog$
            - github.com/eyewall-io/eyewall/raftlog/internal/
          deny:
            - pkg: github.com/eyewall-io/eyewall
              desc: the simulator runs the core unchanged, so all that is real is handed in through an interface
            - pkg: os
              desc: the core reaches files only through host.FS, so that the simulator can fail and tear every write
            - pkg: io/ioutil
              desc: the core reaches files only through host.FS
            - pkg: net$
              desc: the core reaches the network only through dataplane.Port, so that the simulator can lose and delay packets
            - pkg: net/http
              desc: the core reaches the network only through dataplane.Port
            - pkg: syscall
              desc: a system call is something that the simulator cannot replay
            - pkg: golang.org/x/
              desc: a system call, socket or goroutine is something that the simulator cannot replay
        dataplane:
          list-mode: lax
          files:
            - "${config-path}/dataplane/**"
            - "!$test"
          allow:
            - github.com/eyewall-io/eyewall/dataplane
            - github.com/eyewall-io/eyewall/nvm$
          deny:
            - pkg: github.com/eyewall-io/eyewall
              desc: a driver moves packets in arena buffers, and knows nothing of what they mean
        sys:
          list-mode: lax
          files:
            - "${config-path}/internal/{sys,config}/**"
            - "!$test"
          allow:
            - github.com/eyewall-io/eyewall/internal/config$
            - github.com/eyewall-io/eyewall/internal/core/
            - github.com/eyewall-io/eyewall/internal/sys/
            - github.com/eyewall-io/eyewall/nvm$
          deny:
            - pkg: github.com/eyewall-io/eyewall
              desc: sys and config wrap the operating system for all the groups above, so they use only the core
        storage:
          list-mode: lax
          files:
            - "${config-path}/internal/{storage,rocks}/**"
            - "${config-path}/{rocksdb,repair}/**"
            - "!$test"
          allow:
            - github.com/eyewall-io/eyewall/internal/core/
            - github.com/eyewall-io/eyewall/internal/rocks$
            - github.com/eyewall-io/eyewall/internal/storage/
            - github.com/eyewall-io/eyewall/internal/sys/
            - github.com/eyewall-io/eyewall/repair
            - github.com/eyewall-io/eyewall/rocksdb
          deny:
            - pkg: github.com/eyewall-io/eyewall
              desc: storage serves one replica's disk, and hears of peers only through what the server hands it
        client:
          list-mode: lax
          files:
            - "${config-path}/client/**"
            - "${config-path}/internal/inhouse/**"
            - "!$test"
          allow:
            - github.com/eyewall-io/eyewall/client
            - github.com/eyewall-io/eyewall/dataplane$
            - github.com/eyewall-io/eyewall/dataplane/udp$
            - github.com/eyewall-io/eyewall/internal/config$
            - github.com/eyewall-io/eyewall/internal/core/
            - github.com/eyewall-io/eyewall/internal/inhouse$
            - github.com/eyewall-io/eyewall/internal/sys/
            - github.com/eyewall-io/eyewall/nvm$
          deny:
            - pkg: github.com/eyewall-io/eyewall
              desc: programs build the client without cgo, so it must not pull in the server, RocksDB or DPDK
        server:
          list-mode: lax
          files:
            - "${config-path}/internal/server/**"
            - "${config-path}/node/**"
            - "!$test"
          deny:
            - pkg: github.com/eyewall-io/eyewall/internal/front
              desc: front ends are built on the server, and a program that embeds a replica needs none of them
        product:
          list-mode: lax
          files:
            - "${config-path}/{client,cmd,dataplane,examples,internal,node}/**"
            - "!${config-path}/internal/testkit/**"
            - "!$test"
          deny:
            - pkg: github.com/eyewall-io/eyewall/internal/testkit
              desc: the test kit injects faults, and must not be linked into what users run
            - pkg: github.com/eyewall-io/eyewall/test/
              desc: end-to-end tests must not be linked into what users run
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    # These, and the rule in scripts/lint, hold only in the core: see the exclusions.
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^time\.(Now|Since|Until)$
          msg: the core is handed the time, so that the simulator can replay a run from its seed
        - pattern: ^(time\.(Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)|context\.With(Timeout|Deadline)(Cause)?)$
          msg: the core never waits; keep a deadline, and compare it with the time of the next poll
        - pattern: ^(sync\.WaitGroup\.Go|context\.AfterFunc)$
          msg: the core hands background work to host.Runner, so that the simulator chooses when it runs
        - pattern: ^filepath\.(Abs|EvalSymlinks|Glob|Walk|WalkDir)$
          msg: the core reaches files only through host.FS
    gocritic:
      enabled-checks: [ruleguard]
      # It misreads the code that cgo generates.
      disabled-checks: [dupSubExpr]
      settings:
        ruleguard:
          rules: ${config-path}/scripts/lint/rules.go
          failOn: all
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-naming
        - name: error-strings
        - name: exported
          arguments: [disableStutteringCheck]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code
        - name: var-declaration
  exclusions:
    rules:
      # Code that writes a file checks Close itself; a deferred one is for readers and early returns.
      - linters: [errcheck]
        source: 'defer .*\.Close\(\)'
      # Only the core must be deterministic, and its tests need not be.
      - linters: [forbidigo, gocritic]
        text: the core
        path-except: ^(internal/(core|consensus|flash)|raftlog|flashlog|nvm|ganged)/
      - linters: [forbidigo, gocritic]
        text: the core
        path: _test\.go$

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/eyewall-io/eyewall]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
