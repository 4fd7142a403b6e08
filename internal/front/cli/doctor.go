package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/server/doctor"
	"github.com/eyewall-io/eyewall/internal/server/locator"
	"github.com/eyewall-io/eyewall/internal/server/replica"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [--dir D/ID]",
		Short: "Check this host, and say what to change",
		Long: `Check this host's cores, huge pages, NIC binding, DAX, direct I/O and socket
buffers, and say what to change. Given a replica's folder, it goes by that
replica's settings, and tests every port of each peer, and the size of packet
that gets there. It changes nothing, and exits with 1 if a check fails.`,
		Args: cobra.NoArgs,
	}
	h := doctor.Host{Root: os.DirFS("/"), Cores: runtime.GOMAXPROCS(0)}
	cmd.Flags().StringVar(&h.Dir, "dir", ".", "a replica's `folder`, or any on the volume that will hold one")
	network := new(dataplaneFlags)
	cmd.Flags().StringVar(&network.name, "dataplane", "udp", "the network `back end` that the replica will use: udp or dpdk")
	asJSON := cmd.Flags().Bool("json", false, "print the findings as JSON")

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if _, err := network.driver(); err != nil {
			return err
		}
		h.DPDK = network.name == "dpdk"
		if h.Dir, err = filepath.Abs(h.Dir); err != nil {
			return err
		}
		if info, err := os.Stat(h.Dir); err != nil || !info.IsDir() {
			return usagef("--dir: %s is not a folder", h.Dir)
		}
		if _, err := os.Stat(filepath.Join(h.Dir, config.ReplicaFile)); !errors.Is(err, fs.ErrNotExist) {
			file, err := loadReplica(h.Dir)
			if err != nil {
				return err
			}
			folder, err := locator.Locate(cmd.Context(), h.Dir, &file)
			if err != nil {
				return folderError(err)
			}
			h.Replica, h.Folder = new(folder.Current()), &folder
			askMembers(cmd.Context(), &h)
		}
		return reportFindings(cmd.OutOrStdout(), h.Examine(), *asJSON)
	}
	cmd.AddCommand(selfTestCommand(), echoCommand())
	return cmd
}

// askMembers tries each member's control port, which also brings the membership up to date.
func askMembers(ctx context.Context, h *doctor.Host) {
	op := (&target{cluster: h.Replica.Cluster, timeout: 5 * time.Second}).operator()
	defer op.close()
	if replica.HasMap(h.Dir) {
		op.mapHolder = new(h.Replica.Self())
	}
	s, c, _ := op.census(ctx) // without a map, the members that the folder names are still worth testing
	if c != nil {
		for _, peer := range c.Hosts {
			h.Members = append(h.Members, doctor.Member{Member: peer.Member, Err: peer.Err, Polling: peer.Report != nil && peer.Report.Network != nil})
		}
		h.Faults = c.Faults()
		return
	}
	for _, r := range s {
		h.Members = append(h.Members, doctor.Member{Member: shardmap.HostOf(r.member).Member, Err: r.err, Polling: len(r.Logs) > 0})
	}
	h.Faults = s.cluster().Faults()
}

// reportFindings prints the findings, and fails if any of them did.
func reportFindings(w io.Writer, findings []doctor.Finding, asJSON bool) (err error) {
	if asJSON {
		err = printJSON(w, findings)
	} else {
		err = printFindings(w, findings)
	}
	failed := 0
	for _, f := range findings {
		if f.Verdict == doctor.Fail {
			failed++
		}
	}
	if err == nil && failed > 0 {
		err = withExit(exitNo, fmt.Errorf("%s failed", counted(failed, "check")))
	}
	return err
}

func printFindings(w io.Writer, findings []doctor.Finding) error {
	table := newTable(w)
	for _, f := range findings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", f.Verdict, f.Check, f.Found)
		if f.Advice != "" {
			fmt.Fprintf(table, "\t\t-> %s\n", f.Advice)
		}
	}
	return table.Flush()
}
