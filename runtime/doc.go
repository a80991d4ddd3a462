// Package runtime runs a program written for sequential consistency on a
// replicated store at R=1/W=1.
//
// A [Job] is a number of tasks, each a plain function over [Tx.Get], [Tx.Put] and
// [Tx.Delete]. [Cluster.Run] spreads them over clients that read the nearest
// replica and wait for no other. Monitors find the attempts that weak consistency
// misled, a coordinator undoes those, and their clients run them again.
//
// A program that takes requests runs each as it comes, with [Cluster.Do], or in order with a [Session].
// It reads what has committed from the nearest replicas with [Cluster.View], and follows the commits with [Cluster.Watch].
//
// The runtime promises that the committed tasks give the result of running them
// one at a time, each exactly once, and that a committed task is never undone.
//
// A task owes little in return. It may be run several times, and an attempt that
// will be undone may see a state that no serial run has. So it keeps its effects
// to the store, and if it loops on what it reads, it heeds [Tx.Context].
package runtime
