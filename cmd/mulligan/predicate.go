package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/render"
	"github.com/mulligan-kv/mulligan/cmd/mulligan/internal/usage"
	"github.com/mulligan-kv/mulligan/internal/base/text"
	"github.com/mulligan-kv/mulligan/monitor"
)

func newPredicateCommand() *cobra.Command {
	return group("predicate", "Work with predicates, which state what may never be true", newPredicateCheckCommand())
}

type predicateJSON struct {
	Name    string          `json:"name"`
	Meaning string          `json:"meaning"`
	Clauses [][]literalJSON `json:"clauses"`
}

type literalJSON struct {
	Key   string     `json:"key"`
	Field string     `json:"field,omitempty"`
	Op    monitor.Op `json:"op"`
	Value string     `json:"value"`
}

func newPredicateJSON(p monitor.Predicate) predicateJSON {
	clauses := make([][]literalJSON, len(p.Clauses))
	for i, clause := range p.Clauses {
		for _, l := range clause {
			clauses[i] = append(clauses[i], literalJSON{l.Key, l.Field, l.Op, l.Value})
		}
	}
	return predicateJSON{p.Name, p.String(), clauses}
}

// loadPredicate reads a predicate's file, and warns of what looks mistaken in it.
func loadPredicate(cmd *cobra.Command, path string) (monitor.Predicate, error) {
	p, err := monitor.LoadPredicate(path)
	if err != nil {
		return p, usage.Error{Err: err}
	}
	for _, w := range p.Lint() {
		cmd.PrintErrln("warning:", w)
	}
	return p, nil
}

func newPredicateCheckCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Parse a predicate's XML file and print what it means",
		Long: `Parse a predicate's XML file and print what it means.

The predicate is violated when all the vars of any one conjClause hold:

  <predicate>
    <conjClause>
      <var><name>account/{id}/balance</name><op>lt</op><value>0</value></var>
      <var><name>account/{id}/state</name><value>frozen</value></var>
    </conjClause>
  </predicate>

A var with a <field>, such as <field>size.width</field>, compares that field of
a JSON row; <field>.</field> compares a JSON string without its quotes.
A key that looks like a glob gets a warning: write stock/{id}, not stock/*.`,
		Example: "  mulligan predicate check overdrawn.xml",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			p, err := loadPredicate(cmd, args[0])
			if err != nil {
				return err
			}
			if asJSON {
				return render.NewJSON(cmd.OutOrStdout()).Encode(newPredicateJSON(p))
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s: %v\n", text.Printable(p.Name), p)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a JSON object with the name, meaning and clauses")
	return cmd
}
