package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/server/doctor"
	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/server/selftest"
)

func selfTestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "self-test --dir D/ID --peer IP:PORT",
		Short: "Try a stopped replica's NIC and NVM against an echo",
		Long: `Open the network and the NVM as "serve" would with the same flags, and exchange
datagrams with "eyewall doctor echo" on another host. The replica must be stopped.
Its data is not touched. It exits with 1 if a step fails.`,
		Args: cobra.NoArgs,
	}
	var cfg replica.Config
	flags := cmd.Flags()
	flags.StringVar(&cfg.Dir, "dir", "", "the replica's `folder`")
	flags.IntVar(&cfg.Lanes, "lanes", 0, "how many lanes, as for serve")
	peerText := flags.String("peer", "", "the `address` at which the echo listens")
	timeout := flags.Duration("timeout", 30*time.Second, "how long to wait for the link, and for any one answer")
	asJSON := flags.Bool("json", false, "print the findings as JSON")
	network := newDataplaneFlags(cmd)
	_ = errors.Join(cmd.MarkFlagRequired("dir"), cmd.MarkFlagRequired("peer")) // they were defined above

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if cfg.Dataplane, err = network.driver(); err != nil {
			return err
		}
		peer, err := netip.ParseAddrPort(*peerText)
		if ip := peer.Addr(); err != nil || !ip.Is4() || peer.Port() == 0 || !ip.IsGlobalUnicast() && !ip.IsLoopback() && !ip.IsLinkLocalUnicast() {
			return usagef("--peer is %q, but must be one host's IPv4 address and a port", *peerText)
		}
		if *timeout <= 0 {
			return usagef("--timeout is %v, but must be above zero", *timeout)
		}
		if _, err := loadReplica(cfg.Dir); err != nil {
			return err
		}
		if err := config.CheckLanes(cfg.Lanes); err != nil {
			return withExit(exitUsage, err)
		}
		hardware, err := replica.OpenSelfTest(cfg)
		if err != nil {
			return folderError(err)
		}
		var findings []doctor.Finding
		selftest.Run(cmd.Context(), hardware, peer, *timeout, func(f doctor.Finding) {
			findings = append(findings, f)
			fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s\n", f.Check, f.Verdict)
		})
		if err := errors.Join(hardware.Close(), cmd.Context().Err()); err != nil {
			return err
		}
		return reportFindings(cmd.OutOrStdout(), findings, *asJSON)
	}
	return cmd
}

func echoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "echo --listen IP:PORT",
		Short: "Answer another host's self-test",
		Long:  `Answer "eyewall doctor self-test" over kernel UDP, until Ctrl-C or the end of --duration.`,
		Args:  cobra.NoArgs,
	}
	listen := cmd.Flags().String("listen", "", "the `address` to answer at")
	duration := cmd.Flags().Duration("duration", 10*time.Minute, "how long to answer for")
	_ = cmd.MarkFlagRequired("listen") // it was defined above

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		addr, err := netip.ParseAddrPort(*listen)
		if err != nil || !addr.Addr().Is4() {
			return usagef("--listen is %q, but must be an IPv4 address and a port", *listen)
		}
		if *duration <= 0 {
			return usagef("--duration is %v, but must be above zero", *duration)
		}
		conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(addr))
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), *duration)
		defer cancel()
		fmt.Fprintf(cmd.ErrOrStderr(), "answering at %v for %v\n", conn.LocalAddr(), *duration)
		answered, err := selftest.Echo(ctx, conn)
		fmt.Fprintf(cmd.OutOrStdout(), "answered %s\n", counted(answered, "datagram"))
		return err
	}
	return cmd
}
