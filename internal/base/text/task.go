package text

import "strconv"

// TaskLabel returns what a task goes by in text: its name, or else its number.
func TaskLabel(number int, name string) string {
	switch {
	case name != "":
		return Printable(name)
	case number < 0:
		return "(handover)"
	}
	return strconv.Itoa(number)
}
