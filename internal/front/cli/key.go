package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/config"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/keeper"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// clientsHear is how long a connected client may take to learn that encryption is on. An idle one asks once a second.
const clientsHear = 1250 * time.Millisecond

func keyCommand() *cobra.Command {
	return parent("key", "Replace the cluster's keys, while serving", withRole(&cobra.Command{
		Use:   "rotate client|read-only|replica|admin",
		Short: "Make a new key; the old one works until it is retired",
		Long: `Make a new key, and have the replicas accept it beside the old one. It needs admin.key.

  client     rewrites client.key
  read-only  writes read-only/client.key and read-only/cluster.toml, for clients that cannot write
  replica    gives the replicas a new secret, and each that is up a new replica.key
  admin      rewrites admin.key`,
		Example: "  eyewall key rotate client   # then copy client.key to the clients, and\n  eyewall key retire client",
	}, rotateKey), withRole(&cobra.Command{
		Use:   "retire client|read-only|replica|admin",
		Short: "Refuse every key of a kind but the newest",
		Long:  "Have the replicas refuse every key of a kind but the newest, for good. It needs admin.key.",
	}, retireKeys))
}

// withRole is withTarget for a command that changes the keys of the role that its argument names.
func withRole(cmd *cobra.Command, run func(context.Context, *keeper.Publisher, config.Role, io.Writer) error) *cobra.Command {
	cmd.ValidArgs = []string{string(config.RoleClient), string(config.RoleReadOnly), string(config.RoleReplica), string(config.RoleAdmin)}
	cmd.Args = cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs)
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		return t.changeKeyring(cmd, "changing keys", func(ctx context.Context, p *keeper.Publisher) error {
			return run(ctx, p, config.Role(args[0]), cmd.OutOrStdout())
		})
	})
}

func rotateKey(ctx context.Context, p *keeper.Publisher, role config.Role, w io.Writer) error {
	if err := p.Rotate(ctx, role); err != nil {
		return err
	}
	if role != config.RoleReplica {
		fmt.Fprintf(w, "Wrote a new %s key to %s. Copy it to all who need it.\n", role, p.Admin.KeyPath(role))
	} else {
		fmt.Fprintln(w, "The replicas have a new key.")
		for _, id := range slices.Sorted(maps.Keys(p.Absent)) {
			fmt.Fprintf(w, "Replica %d keeps its %s, which can fetch the new secret. If that file has leaked, replace the replica and rotate again.\n", id, config.ReplicaKeyFile)
		}
	}
	if role != config.RoleReadOnly || len(p.Admin.Keyring().ReadOnly) > 1 {
		fmt.Fprintf(w, "The old key works until you run: eyewall key retire %s\n", role)
	}
	return nil
}

func retireKeys(ctx context.Context, p *keeper.Publisher, role config.Role, w io.Writer) error {
	switch retired, err := p.Retire(ctx, role); {
	case err != nil:
		return err
	case retired == 0:
		fmt.Fprintf(w, "There is no old %s key to retire. To replace the present one, first run: eyewall key rotate %[1]s\n", role)
	default:
		fmt.Fprintf(w, "Only the newest %s key works now (retired: %d).\n", role, retired)
	}
	return nil
}

func (t *target) setEncryption(cmd *cobra.Command, on bool) error {
	err := t.changeKeyring(cmd, "encryption", func(ctx context.Context, p *keeper.Publisher) error { return p.SetEncryption(ctx, on) })
	if err == nil && on {
		wait.For(cmd.Context(), clientsHear)
	}
	return err
}

// changeKeyring runs change once a majority answers, and reports the members that missed it.
func (t *target) changeKeyring(cmd *cobra.Command, what string, change func(context.Context, *keeper.Publisher) error) error {
	op, admin, err := t.admin()
	if err != nil {
		return err
	}
	defer op.close()
	p := &keeper.Publisher{Admin: &admin, Client: t.cluster.TLS}
	err = op.retry(cmd.Context(), func(ctx context.Context) error {
		level, voters := wire.Level1, 0
		p.Absent = map[uint16]error{}
		s := op.survey(ctx)
		for _, r := range s {
			if level = max(level, r.Level); r.err != nil {
				p.Absent[r.member.HostID()] = r.err
			} else if !r.member.Learner {
				voters++
			}
		}
		if p.Members = op.members; 2*voters <= p.Members.Voters() {
			return fmt.Errorf("%s needs a majority, and %d of %d voters answer:\n%w", what, voters, p.Members.Voters(), s.down())
		}
		return withExit(exitUsage, level.Require(wire.Level2, what))
	})
	if err != nil {
		return err
	}
	admin.Cluster.Members = p.Members
	ctx, cancel := t.context(cmd.Context())
	defer cancel()
	if err := change(ctx, p); err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(p.Absent)) {
		fmt.Fprintf(cmd.ErrOrStderr(), "Replica %d missed the change, and will ask its peers for it (%v).\n", id, p.Absent[id])
	}
	return nil
}
