// Package crash names the steps of procedures that must survive a crash, so that a
// test can kill its own process at each.
package crash

import "sync/atomic"

var trap atomic.Pointer[func(step string)]

// Point says that a step has been reached.
func Point(step string) {
	if f := trap.Load(); f != nil {
		(*f)(step)
	}
}

// Trap has f called at every step from now on, in the whole process. It is for tests.
func Trap(f func(step string)) { trap.Store(&f) }
