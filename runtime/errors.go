package runtime

import (
	"fmt"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/engine"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/followers"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/progress"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/sessions"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
	"github.com/mulligan-kv/mulligan/runtime/internal/cluster"
)

var (
	// ErrJobExists is wrapped by the error for a job whose name is taken.
	ErrJobExists = wire.ErrJobExists
	// ErrOtherJob is wrapped by the error for resuming a job with other tasks or input.
	ErrOtherJob = wire.ErrOtherJob
	// ErrNoJob is wrapped by the error for deleting a job that does not exist. A job also fails with it if it was deleted
	// while its process was out of touch.
	ErrNoJob = progress.ErrNoJob
	// ErrJobRunning is wrapped by the error for deleting a job that has a process.
	ErrJobRunning = engine.ErrJobRunning
	// ErrRestored is wrapped by the error of a job that was running when the store was restored.
	ErrRestored = engine.ErrRestored
	// ErrDeposed means that this process is no longer the leader of a [Follower]. It is wrapped by the error of any later
	// step, and by the cause that ends the leader's context.
	ErrDeposed = followers.ErrDeposed
	// ErrPlainConflict is wrapped by the error of a task or transaction that was rolled back 64 times because a kv
	// client wrote a key between the task's read of that key and its write. None of the task's writes took effect.
	ErrPlainConflict = engine.ErrPlainConflict
	// ErrBlocked is wrapped by the error of a transaction whose function ran for too long. The function may have been
	// waiting for something that never came, or may have called Do itself. None of its writes took effect.
	ErrBlocked = engine.ErrBlocked
	// ErrReadOnly is wrapped by the error of a view whose function writes.
	ErrReadOnly = txn.ErrReadOnly
	// ErrStale is wrapped by the error of a view for which no replica is as fresh as its MaxStaleness.
	ErrStale = wire.ErrStale
	// ErrClosed is wrapped by the error of a job, transaction, view or watcher that the cluster's Close cut short.
	ErrClosed = cluster.ErrClosed
	// ErrInDoubt is wrapped by the error of a transaction that may still commit. It is also wrapped by the error of a job
	// that stopped while it was out of touch with the coordinator. That job's last tasks may have committed without their
	// effects being called.
	ErrInDoubt = sessions.ErrInDoubt
)

// A TaskError says that a task failed although its reads were up to date. So it would have failed in a serial run too.
type TaskError struct {
	Task int
	Err  error
	// Stack is set if the task panicked or called runtime.Goexit.
	Stack []byte
}

func (e *TaskError) Error() string { return (*txn.TaskError)(e).Error() }
func (e *TaskError) Unwrap() error { return e.Err }

// A PredicateError says that a predicate was broken, and that no stale read was to blame. Either a task or transaction
// would break it even when it runs alone, or the store had broken it before the job began.
type PredicateError struct {
	// Task is -1 if the store was at fault from the start.
	Task      int
	Violation monitor.Violation
	// Refused is true if only this task or transaction failed. Its writes were dropped, and the others go on.
	Refused bool
}

func (e *PredicateError) Error() string { return (*txn.PredicateError)(e).Error() }

// publish returns the error of a run in this package's types.
func publish(err error, inDoubt bool) error {
	switch e := err.(type) { //nolint:errorlint // one that is wrapped is a task's own, or its caller's
	case *txn.TaskError:
		err = (*TaskError)(e)
	case *txn.PredicateError:
		err = (*PredicateError)(e)
	}
	if inDoubt {
		return fmt.Errorf("%w; %w", err, ErrInDoubt)
	}
	return err
}
