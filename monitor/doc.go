// Package monitor lets you state invariants of the store, and finds the moments at which they are broken.
//
// State an invariant as a [Predicate], which says what must never be true. [Never] builds one from literals such as
// [Equal] and [Compare], and [LoadPredicate] reads one from XML. Then do one of these:
//   - give it to package runtime, which rolls back or refuses any task or transaction that would break it;
//   - call [Start], to be told of violations in a store that is used through package kv;
//   - call [Find], to search the store's history for the first violation.
//
// Each [Violation] has the evidence, the writes to blame, and a T_violate. Under the runtime with rollback on, the
// surviving writes up to T_violate break no predicate. Where nothing is undone, T_violate is only the moment before
// this violation.
//
// A misspelt predicate would never fire, so you get a [Warning] for one that cannot match what is stored.
//
// The types [Serial], [Guard] and [Audit], and those that only they take, are the runtime's own machinery. You need not
// use them.
package monitor
