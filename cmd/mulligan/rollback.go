package main

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/internal/text"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

func newRollbackCommand() *cobra.Command {
	return group("rollback", "Inspect the rollbacks of a run", newRollbackListCommand())
}

type rollbackJSON struct {
	ID              uint64           `json:"id"`
	Predicate       string           `json:"predicate"`
	TViolate        hlc.Stamp        `json:"t_violate"`
	Strategy        runtime.Strategy `json:"strategy"`
	AffectedClients []int            `json:"affected_clients"`
	Keys            int              `json:"keys"`
}

func newRollbackListCommand() *cobra.Command {
	var dir string
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List the rollbacks within the window",
		Example: "  mulligan rollback list --data run1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dir == "" {
				return usagef("name the run's data directory with --data")
			}
			rows := []rollbackJSON{}
			cluster, err := runtime.Start(runtime.Config{Store: kv.Config{Dir: dir, ReadOnly: true}})
			if err != nil {
				return err
			}
			defer cluster.Close()
			for r, err := range cluster.Rollbacks() {
				if err != nil {
					return usageError{err}
				}
				rows = append(rows, rollbackJSON{r.ID, r.Predicate, r.TViolate, r.Strategy, r.AffectedClients, r.Keys})
			}
			if asJSON {
				return newJSON(cmd.OutOrStdout()).Encode(rows)
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "ID\tPREDICATE\tT_VIOLATE\tSTRATEGY\tCLIENTS\tKEYS")
			for _, r := range rows {
				clients := strings.ReplaceAll(strings.Trim(fmt.Sprint(r.AffectedClients), "[]"), " ", ",")
				fmt.Fprintf(table, "%d\t%s\t%v\t%s\t%s\t%d\n", r.ID, text.Printable(r.Predicate), r.TViolate, r.Strategy, clients, r.Keys)
			}
			return table.Flush()
		},
	}
	cmd.Flags().StringVar(&dir, "data", "", "the data `DIR` of a stopped cluster")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON array")
	return cmd
}
