package transport

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// An idle Go program sleeps in whole milliseconds, which would make a delay of half a millisecond
// more than twice as long as asked. An alarm is a timerfd in the runtime's poller. Nobody reads it:
// its going off is enough to wake the scheduler, which then finds the timer that is due.
type alarm struct {
	file *os.File
	fd   int
}

func (a *alarm) set(d time.Duration) {
	if a.file == nil {
		if now := time.Now(); now == now.Round(0) { //nolint:staticcheck // only == sees the monotonic reading
			return // there is none in virtual time, where timers are exact
		}
		fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
		if err != nil {
			return // the delay is only longer for it
		}
		a.file, a.fd = os.NewFile(uintptr(fd), "alarm"), fd
	}
	_ = unix.TimerfdSettime(a.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(d.Nanoseconds())}, nil)
}

func (a *alarm) close() {
	if a.file != nil {
		a.file.Close()
	}
}
