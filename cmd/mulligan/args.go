package main

import (
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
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
