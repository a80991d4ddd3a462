// Package usage tells the errors that are the user's to mend, which exit with 2, from the rest.
package usage

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/apps/graph"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/runtime"
	"github.com/mulligan-kv/mulligan/snapshot"
)

// An Error is the user's to mend: a bad flag, or bad input.
type Error struct{ Err error }

func (e Error) Error() string { return e.Err.Error() }

func (e Error) Unwrap() error { return e.Err }

// Errorf returns an [Error].
func Errorf(format string, args ...any) error { return Error{fmt.Errorf(format, args...)} }

// refusals are the library's errors for what is the user's to mend.
var refusals = []error{
	kv.ErrConfig, kv.ErrInvalid, kv.ErrOutsideWindow, snapshot.ErrName, monitor.ErrPredicate, runtime.ErrOtherJob,
	graph.ErrNoGraph, graph.ErrGraphExists, graph.ErrNoVertex,
}

// Is reports whether err is the user's to mend.
func Is(err error) bool {
	var usage Error
	var input *graph.InputError
	return errors.As(err, &usage) || errors.As(err, &input) || slices.ContainsFunc(refusals, func(r error) bool { return errors.Is(err, r) })
}
