package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/client"
)

func putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "put KEY VALUE|-", Short: "Set a key's value", Args: cobra.ExactArgs(2),
		Long: `Set a key's value. With "-", the value is every byte of standard input.
Put "--" before a key or value that starts with a dash. Without --ttl, the key
no longer expires.`,
	}
	var ttl ttlFlag
	cmd.Flags().Var(&ttl, "ttl", "have the key expire after this time, such as 30s or 12h")
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		value := []byte(args[1])
		if args[1] == "-" {
			err := readInput(cmd.Context(), cmd, "-", func(name string, r io.Reader) (err error) {
				if value, err = io.ReadAll(io.LimitReader(r, client.MaxValue+1)); len(value) > client.MaxValue {
					return usagef("the value on %s is over the limit of 4 MiB", name)
				}
				return withExit(exitUsage, err)
			})
			if err != nil {
				return err
			}
		}
		if ttl.Duration != 0 {
			return c.PutWithTTL(cmd.Context(), []byte(args[0]), value, ttl.Duration)
		}
		return c.Put(cmd.Context(), []byte(args[0]), value)
	})
}

// consistencyFlag is the value of --read.
type consistencyFlag struct{ client.Consistency }

var consistencyNames = [...]string{client.Linearizable: "linearizable", client.Weak: "weak", client.Causal: "causal"}

func readFlag(cmd *cobra.Command) *consistencyFlag {
	f := new(consistencyFlag)
	cmd.Flags().Var(f, "read", "linearizable, weak (the leader alone) or causal (any replica)")
	return f
}

func (f *consistencyFlag) String() string { return consistencyNames[f.Consistency] }
func (f *consistencyFlag) Type() string   { return "KIND" }

func (f *consistencyFlag) Set(name string) error {
	for _, c := range []client.Consistency{client.Linearizable, client.Weak, client.Causal} {
		if consistencyNames[c] == name {
			f.Consistency = c
			return nil
		}
	}
	return fmt.Errorf("%q is not linearizable, weak or causal", name)
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "get KEY", Short: "Print a key's value", Args: cobra.ExactArgs(1),
		Long: `Print a key's value exactly, with a newline after it only on a terminal.
Each run is a new client, so a causal read may miss a recent write.`,
	}
	read := readFlag(cmd)
	replica := cmd.Flags().Uint16("replica", 0, "read at the replica with this `id`, and at no other")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) (err error) {
		if *replica == 0 && cmd.Flags().Changed("replica") {
			return usagef("replicas' ids start at 1")
		}
		c, err := t.connect(cmd.Context())
		if err != nil {
			return err
		}
		defer c.Close()
		var value []byte
		if r := c.Reading(read.Consistency); *replica == 0 {
			value, err = r.Get(cmd.Context(), []byte(args[0]))
		} else {
			value, err = t.getAt(cmd.Context(), c, r, *replica, []byte(args[0]))
		}
		if err != nil {
			return aboutKey(args[0], err)
		}
		if isTerminal(cmd.OutOrStdout()) {
			value = append(value, '\n')
		}
		_, err = cmd.OutOrStdout().Write(value)
		return err
	})
}

func deleteCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "delete KEY", Short: "Remove a key, if it exists", Args: cobra.ExactArgs(1)}
	return withClient(cmd, func(cmd *cobra.Command, c *client.Client, args []string) error {
		return c.Delete(cmd.Context(), []byte(args[0]))
	})
}
