// Package monitor finds the moments at which weak consistency broke a program
// that assumes sequential consistency.
//
// A monitor is a step function with no clock, goroutine or socket of its own.
// Each [Violation] that it returns carries a witness, the attempts to blame, and
// a safe T_violate: the state of the surviving writes at that stamp is one that a
// serial run could have reached.
package monitor
