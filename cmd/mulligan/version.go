package main

import (
	"fmt"
	goruntime "runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/internal/datadir"
	"github.com/mulligan-kv/mulligan/internal/rpc"
)

// version returns what the Go command recorded of the checkout or module that this was built from.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func newVersionCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Print the version, and those of the data format and the protocol",
		Example: "  mulligan version",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			v := struct {
				Version  string `json:"version"`
				Go       string `json:"go"`
				Format   int    `json:"format"`
				Protocol int    `json:"protocol"`
			}{version(), goruntime.Version(), datadir.Format, rpc.Version}
			if asJSON {
				return newJSON(cmd.OutOrStdout()).Encode(v)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "mulligan %s (%s), data format %d, protocol %d\n", v.Version, v.Go, v.Format, v.Protocol)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print it as JSON")
	return cmd
}

// addCompletion adds cobra's completion commands now, so that they can have examples as the rest do.
func addCompletion(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"})
	completion.Example = "  source <(mulligan completion bash)"
	for _, shell := range completion.Commands() {
		shell.Example = fmt.Sprintf("  mulligan completion %s > mulligan.%[1]s", shell.Name())
	}
}

// offer completes each flag's value from a fixed list.
func offer(cmd *cobra.Command, values map[string][]string) {
	for flag, choices := range values {
		_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveDefault)) // fails only for an unknown flag
	}
}
