package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/dpdk"
	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/address"
	"github.com/eyewall-io/eyewall/internal/core/engine"
	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/oshost"
)

// dataplaneFlags choose the network back end.
type dataplaneFlags struct{ name, eal string }

func newDataplaneFlags(cmd *cobra.Command) *dataplaneFlags {
	f := new(dataplaneFlags)
	cmd.Flags().StringVar(&f.name, "dataplane", "udp", "the network `back end`: udp or dpdk")
	cmd.Flags().StringVar(&f.eal, "eal", "", "DPDK's EAL `arguments`, as one string")
	return f
}

// driver returns nil for kernel UDP, which is every user's default.
func (f *dataplaneFlags) driver() (dataplane.Driver, error) {
	switch {
	case f.name == "dpdk":
		return dpdk.Driver(f.eal), nil
	case f.name != "udp":
		return nil, usagef("--dataplane is %q, but must be udp or dpdk", f.name)
	case f.eal != "":
		return nil, usagef("--eal needs --dataplane dpdk")
	}
	return nil, nil
}

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --dir D/ID",
		Short: "Run one replica",
		Long: `Run the replica whose folder init, restore or "member add" wrote. On SIGTERM or
Ctrl-C it hands over any leadership and stops cleanly. Flags override replica.toml.`,
		Args: cobra.NoArgs,
	}
	var cfg replica.Config
	flags := cmd.Flags()
	flags.StringVar(&cfg.Dir, "dir", "", "the replica's `folder`")
	flags.DurationVar(&cfg.ElectionTimeout, "election-timeout", 0, "how long followers wait for a silent leader (default 500ms)")
	flags.IntVar(&cfg.Lanes, "lanes", 0, "how many polling threads (default: this replica's share of the cores less one, at most one per log)")
	flags.BoolVar(&cfg.BusyPoll, "busy-poll", false, "never let a lane sleep: lower latency, at a whole core each")
	listen := flags.String("listen", "", "the `IP` address to bind, such as 0.0.0.0 (default: the replica's own if this host has it, else all)")
	network, extra := newDataplaneFlags(cmd), newPorts(cmd)
	_ = cmd.MarkFlagRequired("dir") // it was defined above

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if cfg.Dataplane, err = network.driver(); err != nil {
			return err
		}
		if flags.Changed("listen") {
			if cfg.Listen, err = address.ParseListen(*listen); err != nil {
				return usagef("--listen: %w", err)
			}
		}
		err = config.CheckLanes(cfg.Lanes)
		if flags.Changed("election-timeout") {
			err = errors.Join(err, config.CheckElectionTimeout(cfg.ElectionTimeout))
		}
		if err != nil {
			return withExit(exitUsage, err)
		}
		cfg.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
		for {
			if err := serve(cmd, cfg, extra); !errors.Is(err, errMoved) {
				return err
			}
			cfg.Logger.Info("starting again, to listen elsewhere")
		}
	}
	return cmd
}

var errMoved = errors.New("the replica has moved")

func serve(cmd *cobra.Command, cfg replica.Config, extra *ports) error {
	file, err := loadReplica(cfg.Dir)
	if err != nil {
		return err
	}
	folder, err := locator.ReadFolder(cfg.Dir, &file, nil)
	if err != nil {
		return folderError(err)
	}
	file = folder.Current()
	for _, m := range file.Cluster.Members.List {
		if ip := address.Of(m).Data.Host(); cfg.Dataplane != nil && m.ID != file.ID && ip == address.Of(file.Self()).Data.Host() {
			return usagef(`a DPDK replica needs an IP address of its own, but replicas %d and %d share %v; see "eyewall init --member"`, file.ID, m.ID, ip)
		}
	}
	defer func() { _ = extra.close() }() // for the early returns
	if err := extra.listen(cfg.Logger); err != nil {
		return err
	}
	signal.Ignore(syscall.SIGPIPE) // a replica outlives the reader of its log
	// Go lets a write beyond ulimit -f fail, but only on its own threads. On RocksDB's the signal would kill.
	signal.Ignore(syscall.SIGXFSZ)
	defer tuneRuntime()()
	r, err := replica.Open(cfg)
	if err != nil {
		return folderError(err)
	}
	if err := extra.serve(r, cfg.Logger); err != nil {
		return errors.Join(err, r.Close())
	}
	moved := false
	select {
	case <-cmd.Context().Done():
	case <-r.Done():
	case <-r.Moved():
		moved = true
	}
	err = errors.Join(extra.close(), r.Close())
	if err == nil && moved && cmd.Context().Err() == nil {
		return errMoved
	}
	if errors.Is(err, engine.ErrRemoved) {
		// Not a failure, or a service manager would start it again and again.
		cfg.Logger.Info("stopped: " + engine.ErrRemoved.Error())
		return nil
	}
	if err == nil {
		cfg.Logger.Info("stopped")
	}
	return err
}

// loadReplica is config.LoadReplica with advice for those who name the wrong folder.
func loadReplica(dir string) (config.Replica, error) {
	file, err := config.LoadReplica(dir)
	if _, absent := os.Stat(filepath.Join(dir, config.ReplicaFile)); errors.Is(absent, fs.ErrNotExist) {
		advice := `"eyewall init" makes replicas' folders`
		if c, err := config.LoadCluster(dir); err == nil {
			advice = "it is a cluster's, so name a folder in it, such as " + config.ReplicaDir(dir, c.Members.List[0].ID)
		}
		err = fmt.Errorf("%s is not a replica's folder, as it has no %s: %s", dir, config.ReplicaFile, advice)
	}
	return file, withExit(exitUsage, err)
}

// folderError makes it a usage error to name a folder that is not this command's to use.
func folderError(err error) error {
	if errors.Is(err, oshost.ErrLocked) || errors.Is(err, host.ErrForeign) || errors.Is(err, host.ErrNewerFormat) || errors.Is(err, locator.ErrAddresses) {
		return withExit(exitUsage, err)
	}
	return err
}
