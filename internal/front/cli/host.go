package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/shard/shardmap"
	"github.com/eyewall-io/eyewall/internal/core/shard/steward"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func hostCommand() *cobra.Command {
	return parent("host", "List, add and remove the hosts that shards are spread over",
		hostListCommand(), hostAddCommand(), hostRemoveCommand(), hostZoneCommand(), hostRoleCommand())
}

// hostRow is one host in "host list --json".
type hostRow struct {
	steward.HostView
	Address string          `json:"address"`
	Control string          `json:"control"`
	Zone    string          `json:"zone"`
	Role    wire.MemberRole `json:"role"`
}

func hostListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the hosts, and bring cluster.toml up to date", Args: cobra.NoArgs}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return withOperator(cmd, func(cmd *cobra.Command, op *operator) error {
		v, err := op.ring(cmd.Context())
		if err != nil {
			return err
		}
		op.saveMembers(cmd.ErrOrStderr())
		var rows []hostRow
		for i, h := range v.Map.Hosts {
			rows = append(rows, hostRow{v.Hosts[i], h.Address(), h.ControlAddress(), h.Zone, h.Role})
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), rows)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "ID\tADDRESS\tZONE\tROLE\tREPLICAS\tLEADERS\tSTATE")
		for _, r := range rows {
			state := string(r.State)
			if silence := time.Duration(r.SilentSeconds) * time.Second; silence > 0 && r.State != steward.Expected {
				state += fmt.Sprintf(", not heard for %v", silence)
			}
			fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%d\t%d\t%s\n", r.ID, r.Address, cmp.Or(r.Zone, "-"), r.Role, r.Replicas, r.Leaders, state)
		}
		return table.Flush()
	})
}

func hostRemoveCommand() *cobra.Command {
	return withRingChange(&cobra.Command{
		Use:   "remove ID",
		Short: "Move a host's replicas elsewhere, and forget it",
		Long: `Move a host's replicas elsewhere, and forget it. It may be dead or alive. This is
refused if too few hosts would remain. It is safe to interrupt.`,
		Args: cobra.ExactArgs(1),
	}, func(ctx context.Context, c *ringChange, args []string) error {
		id, err := config.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		if err := c.submit(ctx, steward.Command{Verb: steward.RemoveHost, Host: hostWithID(id)}); err != nil || c.noWait {
			return err
		}
		v, err := c.watch(ctx, func(v *steward.View) string {
			if h, listed := hostIn(v, id); listed {
				return fmt.Sprintf("host %d has %s left; %s", id, counted(h.Replicas, "replica"), workLeft(v))
			}
			return ""
		})
		if err == nil {
			fmt.Fprintf(c.out, "Host %d is removed, leaving %s. Stop it if it still runs, and delete its folder.\n", id, counted(len(v.Hosts), "host"))
		}
		return err
	})
}

func hostZoneCommand() *cobra.Command {
	return withRingChange(&cobra.Command{
		Use:     "zone ID ZONE",
		Short:   "Put a host in a zone",
		Long:    `Put a host in a zone, or with "" in none. A shard's replicas move apart if there are enough zones.`,
		Example: "  eyewall host zone 1 rack-a",
		Args:    cobra.ExactArgs(2),
	}, func(ctx context.Context, c *ringChange, args []string) error {
		id, err := config.ParseID(args[0])
		if err = cmp.Or(err, steward.CheckZone(args[1])); err != nil {
			return withExit(exitUsage, err)
		}
		h := hostWithID(id)
		h.Zone = args[1]
		if err := c.submit(ctx, steward.Command{Verb: steward.SetZone, Host: h}); err != nil || c.noWait {
			return err
		}
		if _, err = c.watch(ctx, untilResting); err == nil {
			fmt.Fprintf(c.out, "Host %d is in zone %q.\n", id, h.Zone)
		}
		return err
	})
}

func hostWithID(id uint16) shardmap.Host { return shardmap.Host{Member: wire.Member{ID: id}} }

func hostIn(v *steward.View, id uint16) (steward.HostView, bool) {
	if i := slices.IndexFunc(v.Hosts, func(h steward.HostView) bool { return h.ID == id }); i >= 0 {
		return v.Hosts[i], true
	}
	return steward.HostView{}, false
}
