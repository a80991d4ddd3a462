//go:build !linux

package transport

import "time"

// Elsewhere the runtime's own timers are fine enough.
type alarm struct{}

func (*alarm) set(time.Duration) {}
func (*alarm) close()            {}
