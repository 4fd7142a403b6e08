// Package cli is the eyewall command. Each subcommand has a file. Those that handle data go through
// package client, and those that operate the cluster call the replicas' control ports through an
// operator.
//
// Results go to standard output; progress and errors go to standard error. Scripts rely on the flags,
// the output and the exit codes, so a released one never changes.
package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "eyewall",
		Short: "A replicated write-ahead log for RocksDB",
		Long: `Eyewall is a replicated write-ahead log for RocksDB. Start with "eyewall dev".

Exit codes: 0 done; 1 not found, condition failed or replicas differ;
2 bad usage or input; 3 cluster unavailable; 4 anything else.`,
		Version:       versionDetails(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.Flags().Bool("version", false, "print the version") // or cobra would take -v for it too
	root.SetVersionTemplate("eyewall {{.Version}}\n")
	addGroup(root, "Running replicas:", devCommand(), initCommand(), serveCommand(), cacheCommand(), doctorCommand(), nvmCommand())
	addGroup(root, "Reading and writing:", putCommand(), getCommand(), deleteCommand(), expireCommand(), persistCommand(), ttlCommand(), scanCommand(),
		batchCommand(), importCommand(), exportCommand(), watchCommand(), logCommand(), rocksdbCommand())
	addGroup(root, "Operating a cluster:", statusCommand(), verifyCommand(), flushCommand(), scrubCommand(),
		memberCommand(), hostCommand(), shardCommand(), leaderCommand(), setCommand(), keyCommand(), upgradeCommand(), backupCommand(), benchCommand(), restoreCommand(), recoverCommand())
	root.AddCommand(versionCommand())
	return root
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// parent returns a command that only holds others.
func parent(use, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		return usagef("%q needs a command:\n\n%s", cmd.CommandPath(), cmd.UsageString())
	}}
	cmd.AddCommand(children...)
	return cmd
}

// Main runs one command line and returns its exit code. SIGINT or SIGTERM
// cancels the command's context, and a second signal ends the process.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	// timeout(1) and make deliver one signal twice, which must not count as a second.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })

	root := newRoot()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := false
	onStart(root, func() { started = true })

	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case !started: // so cobra refused the command line
		fmt.Fprintf(stderr, "eyewall: %v\nUsage: %s\nSee \"%s --help\".\n", err, cmd.UseLine(), cmd.CommandPath())
		return exitUsage
	}
	fmt.Fprintf(stderr, "eyewall: %v\n", err)
	return exitCode(err)
}

// onStart has every command call f before it runs.
func onStart(cmd *cobra.Command, f func()) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			f()
			return run(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		onStart(child, f)
	}
}
