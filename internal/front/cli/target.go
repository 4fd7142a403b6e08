package cli

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
)

const (
	clusterVariable = "EYEWALL_CLUSTER"
	defaultTimeout  = 10 * time.Second
)

// target is the cluster that a command talks to.
type target struct {
	// path is the cluster.toml, and cluster what it and client.key hold.
	path    string
	cluster config.Cluster
	// timeout bounds each wait for the cluster, not a whole import or backup.
	timeout time.Duration
}

// withTarget gives cmd the flags --cluster and --timeout, and has it call run.
func withTarget(cmd *cobra.Command, run func(cmd *cobra.Command, t *target, args []string) error) *cobra.Command {
	t := new(target)
	cmd.Flags().StringVar(&t.path, "cluster", "", "the cluster.toml `FILE` (default $"+clusterVariable+", else the dev cluster)")
	cmd.Flags().DurationVar(&t.timeout, "timeout", defaultTimeout, "how long to wait for the cluster")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := t.load(); err != nil {
			return err
		}
		return run(cmd, t, args)
	}
	return cmd
}

func (t *target) load() (err error) {
	if t.timeout <= 0 {
		return usagef("--timeout is %v, but must be above zero", t.timeout)
	}
	if t.path == "" {
		t.path = os.Getenv(clusterVariable)
	}
	if t.path == "" {
		t.path = filepath.Join(devDir(), config.ClusterFile)
		if _, err := os.Stat(t.path); errors.Is(err, fs.ErrNotExist) {
			return usagef("no cluster is named: pass --cluster FILE, set $%s, or start one with \"eyewall dev\"", clusterVariable)
		}
	}
	t.path = config.ClusterPath(t.path)
	t.cluster, err = config.LoadCluster(t.path)
	return withExit(exitUsage, err)
}

// context bounds one wait for the cluster.
func (t *target) context(parent context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(parent, t.timeout)
}

// devDir is where "eyewall dev" keeps its cluster, so that commands find it from any folder.
func devDir() string {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "eyewall", "dev")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "eyewall", "dev")
	}
	return "eyewall-dev"
}
