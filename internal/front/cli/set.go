package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/core/settings"
	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/server/control"
)

func setCommand() *cobra.Command {
	var help strings.Builder
	help.WriteString("Change a setting that all replicas share, or list them. A change needs admin.key.\n")
	for _, d := range settings.All() {
		fmt.Fprintf(&help, "\n  %s: %s\n    Give %s. The default is %s.", d.Name, d.Help, d.Accepts, d.Of(settings.Values{}).Value)
	}
	cmd := &cobra.Command{
		Use:     "set [NAME VALUE]",
		Short:   "Change a replicated setting, or list them",
		Long:    help.String(),
		Example: "  eyewall set preferred-leader 2",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 0 && len(args) != 2 {
				return errors.New("give a name and a value, or neither")
			}
			return nil
		},
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON: an object with each setting's value")
	return withTarget(cmd, func(cmd *cobra.Command, t *target, args []string) (err error) {
		var values map[string]string
		if len(args) == 0 {
			values, err = t.settings(cmd.Context())
		} else {
			values, err = t.set(cmd, wire.Setting{Name: args[0], Value: args[1]})
		}
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(cmd.OutOrStdout(), values)
		}
		return printSettings(cmd.OutOrStdout(), values)
	})
}

func (t *target) settings(ctx context.Context) (map[string]string, error) {
	c, err := t.connect(ctx)
	if err != nil {
		return nil, err
	}
	values, err := c.Settings(ctx)
	if err == nil {
		t.spellOutAuto(ctx, values)
	}
	return values, errors.Join(err, c.Close())
}

// set returns the one setting, in the spelling that is stored.
func (t *target) set(cmd *cobra.Command, setting wire.Setting) (map[string]string, error) {
	values, definition, err := settings.Values{}.With(setting)
	if err != nil {
		return nil, withExit(exitUsage, err)
	}
	setting = definition.Of(values)
	if definition.InKeyring {
		return map[string]string{setting.Name: setting.Value}, t.setEncryption(cmd, values.Encryption)
	}
	op, _, err := t.admin()
	if err != nil {
		return nil, err
	}
	defer op.close()
	if err := op.checkReplicas(cmd.Context(), setting); err != nil {
		return nil, err
	}
	asked := false
	err = op.atLeader(cmd.Context(), func(ctx context.Context, leader report) error {
		// A leader that is too old does not know the route, and so cannot say this itself.
		if leader.MaxLevel < definition.Level {
			return withExit(exitUsage, leader.Level.Require(definition.Level, setting.Name))
		}
		asked = true
		_, err := control.Post[control.None](ctx, op.control, leader.member, "/v1/set", setting)
		return err
	})
	if err != nil && asked && exitCode(err) != exitUsage {
		err = fmt.Errorf("%w\nThe change may yet take effect: see \"eyewall set\", or run this again", err)
	}
	return map[string]string{setting.Name: setting.Value}, err
}

func printSettings(w io.Writer, values map[string]string) error {
	table := newTable(w)
	for _, name := range slices.Sorted(maps.Keys(values)) {
		fmt.Fprintf(table, "%s\t%s\n", name, values[name])
	}
	return table.Flush()
}
