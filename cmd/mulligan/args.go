package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var negative = regexp.MustCompile(`^-\.?\d`)

// shieldNegatives lets an operand such as -10s through the flag parser, by moving all the
// operands behind a "--". No flag starts with a digit, so nothing else could be meant.
func shieldNegatives(root *cobra.Command, args []string) []string {
	cmd, rest, err := root.Find(args)
	if err != nil || cmd.HasSubCommands() || !slices.ContainsFunc(rest, negative.MatchString) {
		return args
	}
	var flags, operands []string
	for i := 0; i < len(rest); i++ {
		switch arg := rest[i]; {
		case arg == "--":
			operands, i = append(operands, rest[i+1:]...), len(rest)
		case arg == "-" || !strings.HasPrefix(arg, "-") || negative.MatchString(arg):
			operands = append(operands, arg)
		case !takesValue(cmd, arg):
			flags = append(flags, arg)
		case i+1 == len(rest):
			return slices.Concat(commandWords(cmd), flags, []string{arg}) // for the parser to refuse
		default:
			flags, i = append(flags, arg, rest[i+1]), i+1
		}
	}
	return slices.Concat(commandWords(cmd), flags, []string{"--"}, operands)
}

func commandWords(cmd *cobra.Command) []string { return strings.Fields(cmd.CommandPath())[1:] }

// takesValue reports whether arg is a flag whose value is the next argument.
func takesValue(cmd *cobra.Command, arg string) bool {
	flag := cmd.Flags().Lookup(strings.TrimPrefix(arg, "--"))
	if len(arg) == 2 {
		flag = cmd.Flags().ShorthandLookup(arg[1:])
	}
	return flag != nil && flag.NoOptDefVal == ""
}

// noSubcommand refuses whatever stands where one of cmd's subcommands should.
func noSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, sub := range cmd.Commands() {
		names = append(names, sub.Name())
	}
	return fmt.Errorf("unknown command %q for %q; choose from %s", args[0], cmd.CommandPath(), strings.Join(names, ", "))
}

// explainFlag finds what is more likely to be wrong, when a flag is unknown.
func explainFlag(cmd *cobra.Command, args []string, err error) error {
	_, unknown := errors.AsType[*pflag.NotExistError](err)
	_, malformed := errors.AsType[*pflag.InvalidSyntaxError](err)
	switch {
	case !unknown && !malformed:
	case cmd.HasSubCommands():
		_, rest, _ := cmd.Root().Find(args)
		for i, arg := range rest {
			if !strings.HasPrefix(arg, "-") && (i == 0 || strings.Contains(rest[i-1], "=") || !strings.HasPrefix(rest[i-1], "-")) {
				return noSubcommand(cmd, rest[i:])
			}
		}
		return fmt.Errorf("%w; name a command first", err)
	case strings.Contains(cmd.Use, " "): // it has operands
		return fmt.Errorf("%w; if it is no flag, give the flags first and then --, as in `%s FLAGS -- %s`", err, cmd.CommandPath(), strings.SplitN(cmd.Use, " ", 2)[1])
	}
	return err
}
