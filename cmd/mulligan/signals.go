package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// stopWithin is how long a process may take to stop in good order. Whatever is still in its way then, such as a disk that hangs,
// it leaves as a crash would, which loses nothing that was committed.
const stopWithin = 4500 * time.Millisecond

// untilSignalled returns a context that ends with Ctrl-C, SIGTERM or SIGHUP. A second Ctrl-C or SIGTERM kills.
func untilSignalled() context.Context {
	// A closed pipe is then a write error, and the cluster is still closed in order.
	signal.Ignore(syscall.SIGPIPE)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	ctx, stop := context.WithCancelCause(context.Background())
	go func() {
		received := <-signals
		signal.Reset(os.Interrupt, syscall.SIGTERM) // a terminal that closes may send SIGHUP twice
		stop(fmt.Errorf("%v signal received", received))
		if received == os.Interrupt { // somebody is there to choose between waiting and killing
			return
		}
		time.Sleep(stopWithin)
		time.AfterFunc(100*time.Millisecond, func() { os.Exit(exitFailed) }) // standard error may be what is stuck
		fmt.Fprintf(os.Stderr, "mulligan: could not stop in good order within %v; nothing committed is lost\n", stopWithin)
		os.Exit(exitFailed)
	}()
	return ctx
}
