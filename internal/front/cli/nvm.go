package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/eyewall-io/eyewall/internal/server/replica"
	"github.com/eyewall-io/eyewall/internal/sys/devdax"
)

func nvmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "format --dir D/ID",
		Short: "Give a DAX device to a replica",
		Long: `Label the DAX device that nvm in replica.toml names as this replica's, which then
has all of it. Without --erase, the whole device is read first, and must hold only
zeros. A device that is this replica's already keeps what it holds.`,
		Args: cobra.NoArgs,
	}
	dir := cmd.Flags().String("dir", "", "the replica's `folder`")
	erase := cmd.Flags().Bool("erase", false, "take the device whatever it holds, which is then lost")
	_ = cmd.MarkFlagRequired("dir") // it was defined above

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		file, err := loadReplica(*dir)
		if err != nil {
			return err
		}
		device, formatted, err := replica.FormatDevice(cmd.Context(), *dir, &file, *erase)
		switch {
		case errors.Is(err, devdax.ErrNotBlank):
			return usagef("%w; if nothing needs what it holds, add --erase", err)
		case errors.Is(err, devdax.ErrNotDevice), errors.Is(err, errors.ErrUnsupported):
			return withExit(exitUsage, err)
		case err != nil:
			return folderError(err)
		case formatted:
			fmt.Fprintf(cmd.OutOrStdout(), "%s is now replica %d's\n", device, file.ID)
		default:
			fmt.Fprintf(cmd.OutOrStdout(), "%s is replica %d's already\n", device, file.ID)
		}
		return nil
	}
	return parent("nvm", "Prepare persistent memory", cmd)
}
