// Package runtime runs serializable transactions and batch jobs on a key-value store that is replicated across regions.
//
// It uses optimistic concurrency control. Your function reads from the nearest replica, and takes no locks. A
// coordinator then checks whether those reads were up to date. If they were not, it undoes the function's writes, and
// the function runs again. The committed result is always one that running the functions one at a time could have
// given, and a commit is never undone.
//
// Begin with [Start], for a cluster inside your own process, or with [Dial], for one that runs elsewhere. Then use:
//   - [Cluster.Do] to run one transaction, or a [Session] to run several in order without waiting for each;
//   - [Cluster.Run] to run a [Job], which is a batch of tasks;
//   - [Cluster.View] to read committed data from the nearest replicas;
//   - [Cluster.Watch] to receive each commit as it happens.
//
// Your function reads and writes through a [Tx], or through a typed [Table]. It may be run several times, so it must
// change nothing except through its Tx. Use [Tx.AfterCommit] for side effects. A run that is going to be undone may see
// an inconsistent state, so a function that loops on what it reads should watch [Tx.Context].
//
// The manual's docs/how-it-works.md explains the guarantees, and docs/glossary.md defines the terms.
package runtime
