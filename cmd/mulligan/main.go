// Mulligan runs jobs optimistically on a replicated key-value store, and inspects
// what they did. See docs/cli.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/workload"
	"github.com/mulligan-kv/mulligan/internal/base/text"
)

// The exit statuses.
const (
	exitDone   = 0
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	workload.CollectLessOften()
	os.Exit(execute(untilSignalled(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "mulligan",
		Short: "Run serializable jobs on data that is replicated across regions, and inspect their rollbacks",
		Example: `  mulligan run coloring powerlaw:5000 --network global --data run1
  mulligan rollback list --data run1
  mulligan rollback show 1 --data run1`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(newRunCommand(), newJobCommand(), newGraphCommand(), newRollbackCommand(), newSnapshotCommand(), newHistoryCommand(), newWatchCommand(), newKVCommand(), newPredicateCommand(),
		newClusterCommand(), newNodeCommand(), newCoordinatorCommand(), newBenchCommand(), newVersionCommand())
	return root
}

func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root, parsed := newRootCommand(), false
	root.PersistentPreRun = func(*cobra.Command, []string) { parsed = true }
	root.SetArgs(shieldNegatives(root, args))
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return explainFlag(cmd, args, err) })
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	addCompletion(root)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitDone
	}
	message := strings.Join(strings.Fields(err.Error()), " ")
	if !parsed {
		message += fmt.Sprintf(" (see `%s --help`)", cmd.CommandPath())
	}
	fmt.Fprintln(stderr, "mulligan:", text.Printable(message))
	if !parsed || usage.Is(err) {
		return exitUsage
	}
	return exitFailed
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:     name,
		Short:   short,
		Example: commands[0].Example,
		Args:    noSubcommand,
		RunE:    func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(commands...)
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

// interrupted replaces err if it is only the echo of a Ctrl-C.
func interrupted(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}
