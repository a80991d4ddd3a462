// Package views lets a function that is written for a transaction read a view instead.
package views

import (
	"context"

	"github.com/mulligan-kv/mulligan/internal/store/local"
	"github.com/mulligan-kv/mulligan/monitor"
	"github.com/mulligan-kv/mulligan/retrolog"
	"github.com/mulligan-kv/mulligan/runtime/internal/client/txn"
)

// An Outcome tells how a function fared in a view.
type Outcome struct {
	// Interrupted, if not nil, is why the view could not give the function what it asked for. It is txn.ErrReadOnly for a write.
	Interrupted error
	// Err is the function's own error, or else says that one of its calls was past a limit.
	Err     error
	Effects []func()
}

// Run calls read once, on the caller's goroutine. It updates o as it goes, so o records an interruption even if read panics or exits.
func Run(ctx context.Context, view local.View, cfg txn.Config, o *Outcome, read func(*txn.Tx) error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	giveUp := func(cause error) {
		if o.Interrupted == nil {
			o.Interrupted = cause
		}
		cancel(cause)
	}
	var tx txn.Tx
	cfg.Transaction, cfg.ReadOnly = true, true
	tx.Init(ctx, giveUp, &store{ctx: ctx, view: view}, cfg)
	defer tx.Close(false)
	o.Err = read(&tx)
	if o.Err == nil {
		o.Err = tx.Invalid()
	}
	if o.Err == nil && o.Interrupted == nil {
		o.Effects = tx.Effects
	}
}

// A store is a view as a txn.Store.
type store struct {
	ctx  context.Context
	view local.View
	page map[string]local.Row // the last that was listed
}

func (s *store) Read(keys []string, _ bool, accept func(txn.Row)) error {
	rows, listed := make([]local.Row, len(keys)), true
	for i := 0; listed && i < len(keys); i++ {
		rows[i], listed = s.page[keys[i]]
	}
	if !listed {
		var err error
		if rows, err = s.view.Get(s.ctx, keys); err != nil {
			return err
		}
	}
	for _, r := range rows {
		accept(txn.Row{Read: monitor.Read{Key: r.Key, Version: r.Stamp}, Value: r.Value})
	}
	return nil
}

func (s *store) List(span retrolog.Span, limit int) (keys []string, more bool, _ error) {
	rows, more, err := s.view.Page(s.ctx, span, limit)
	s.page = make(map[string]local.Row, len(rows))
	for _, r := range rows {
		keys, s.page[r.Key] = append(keys, r.Key), r
	}
	return keys, more, err
}

// The rest is only for attempts that write or are checked.

func (*store) ReadFinal([]string) ([]retrolog.Version, error) { return nil, txn.ErrReadOnly }
func (*store) Nearest() int                                   { return 0 }
func (*store) TakesDeltas() bool                              { return false }
