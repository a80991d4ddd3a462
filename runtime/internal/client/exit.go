package client

import (
	"errors"
	"fmt"
	"runtime/debug"
)

// A user's function may end its goroutine with runtime.Goexit, as testing.T's Fatal does. Nothing can stop that, but deferred
// calls still run. So an attempt is finished in a deferred call, and whatever loop was on that goroutine carries on
// in a new one. A goroutine for each task would be simpler, and would cost a quick task a good part of its time.

var errExited = errors.New("it called runtime.Goexit, as testing.T's Fatal does")

// shield calls execute, and then finish with its error. If execute panics or exits, finish gets a *TaskError.
func (c *client) shield(t *task, execute func() error, finish func(failure error)) {
	var failure error
	returned := false
	defer func() {
		if p := recover(); p != nil {
			failure = &TaskError{Task: t.id, Err: fmt.Errorf("panic: %v", p), Stack: debug.Stack()}
		} else if !returned {
			failure = &TaskError{Task: t.id, Err: errExited, Stack: debug.Stack()}
			c.taskExited.Store(true)
		}
		finish(failure)
	}()
	failure = execute()
	returned = true
}

// returns calls f on a goroutine of its own, and waits for it. It is false if f exited that goroutine.
func returns(f func()) (returned bool) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
		returned = true
	}()
	<-done
	return returned
}

// callEffects calls each effect in turn. One that exits its goroutine has ended, and the rest are still called.
func callEffects(effects []func()) {
	for len(effects) > 0 {
		returns(func() {
			for len(effects) > 0 {
				effect := effects[0]
				effects = effects[1:]
				effect()
			}
		})
	}
}
