package conjunctive

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A Value is what the key of a local predicate holds.
type Value uint8

// The values.
const (
	Absent Value = iota
	False
	True
	// Foreign is anything that no task writes.
	Foreign
)

func parse(value []byte) Value {
	switch {
	case value == nil:
		return Absent
	case string(value) == textFalse:
		return False
	case string(value) == textTrue:
		return True
	}
	return Foreign
}

// A Result has the value of each local predicate.
type Result [Locals]Value

// Read returns the local predicates as the store holds them.
func Read(ctx context.Context, store *kv.Client) (Result, error) { return Config{}.Read(ctx, store) }

// Read is [Read] for the job that c describes.
func (c Config) Read(ctx context.Context, store *kv.Client) (Result, error) {
	items, err := store.GetMany(ctx, c.keys())
	if err != nil {
		return Result{}, err
	}
	var r Result
	for i, item := range items {
		r[i] = parse(item.Value)
	}
	return r, nil
}

// Count returns how many of the local predicates are true.
func (r Result) Count() (n int) {
	for _, v := range r {
		if v == True {
			n++
		}
	}
	return n
}

// Check returns an error unless a job run with opts may end so. Only rollback keeps
// the ten from all being true, so without it that is no fault.
func (r Result) Check(opts runtime.Options) error {
	if i := slices.Index(r[:], Foreign); i >= 0 {
		return fmt.Errorf("%s%d is neither %s nor %s", Prefix, i, textFalse, textTrue)
	}
	if r.Count() == Locals && opts.Rollback != runtime.Off && opts.Mode != runtime.Unchecked {
		return errors.New("all the local predicates are true, which should have been rolled back")
	}
	return nil
}
