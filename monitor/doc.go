// Package monitor finds the moments at which weak consistency broke a program that
// assumes sequential consistency. It has three kinds of monitor.
//
//   - A [Watch] looks for a user's [Predicate] in the consistent cuts of a running
//     store, through a detector on each node. It misses no violation, and is all
//     that a program which uses kv directly needs.
//   - [Serial] checks that attempts read what they would have in stamp order.
//   - [Guard] checks predicates on the writes in stamp order. [Guard.Vet] does so for one attempt,
//     by reading the keys that matter, and [Find] for a stretch of history.
//
// The last two have no clock, goroutine or socket. The runtime's coordinator drives a Serial,
// and each attempt calls Vet.
//
// A predicate that cannot match what is stored would be silent for ever, so an [Audit]
// compares its literals with the values, and gives a [Warning].
//
// Each [Violation] carries a witness, the writes to blame, and a T_violate. Under the
// runtime with rollback on, T_violate is safe: the surviving writes up to it break no
// predicate. Where nothing is undone, it is only the moment before this violation.
package monitor
