package main

import (
	"context"
	"errors"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/kv"
	"github.com/mulligan-kv/mulligan/runtime"
)

// A sale puts its order in the outbox, in the same transaction. The relay follows the feed, sends each order on, and only then takes it
// out and moves its cursor. So after a kill -9 it carries on where it was. It may send the last orders again, with the same ids.

var (
	outbox  = runtime.Table[string]{Prefix: "outbox/"} // by order id, the item sold
	cursors = runtime.Table[hlc.Stamp]{Prefix: "cursors/"}
)

type order struct {
	ID   string `json:"id"`
	Item string `json:"item"`
}

// A relay sends the outbox's orders on. A cluster should have one at a time.
type relay struct {
	cluster *runtime.Cluster
	send    func(order) error
}

// run returns once ctx has ended, or something has failed.
func (r relay) run(ctx context.Context) error {
	cursor, present, err := cursors.Read(ctx, r.cluster, "outbox")
	if err != nil {
		return err
	}
	if present {
		err = r.follow(ctx, cursor)
	}
	for !present || errors.Is(err, kv.ErrOutsideWindow) { // the feed does not go back so far, but the orders are still in the table
		if cursor, err = r.sendBacklog(ctx); err != nil {
			return err
		}
		present, err = true, r.follow(ctx, cursor)
	}
	return err
}

// sendBacklog sends the orders in the outbox, and returns a stamp up to which it has missed none.
func (r relay) sendBacklog(ctx context.Context) (hlc.Stamp, error) {
	at := r.cluster.Committed() // every view from now on has at least that
	for page := (kv.Range{Limit: 100}); ; {
		var orders []order
		err := r.cluster.View(ctx, runtime.ViewOptions{}, func(tx *runtime.Tx) error {
			for row, err := range outbox.Range(tx, page) {
				if err != nil {
					return err
				}
				orders, page.After = append(orders, order{row.Name, row.Value}), row.Name
			}
			return nil
		})
		if err != nil {
			return at, err
		}
		if err := r.sendAll(orders); err != nil {
			return at, err
		}
		last := len(orders) < page.Limit
		err = r.cluster.Do(ctx, func(tx *runtime.Tx) error {
			takeOut(tx, orders)
			if last {
				cursors.Put(tx, "outbox", at)
			}
			return nil
		})
		if last || err != nil {
			return at, err
		}
	}
}

func (r relay) follow(ctx context.Context, cursor hlc.Stamp) error {
	session := r.cluster.NewSession() // it keeps the cursor's moves in order, and the relay need not wait for each
	for commit, err := range r.cluster.Watch(ctx, runtime.WatchOptions{Prefixes: []string{outbox.Prefix}, After: cursor}) {
		if err != nil {
			return err
		}
		orders, err := ordersIn(commit)
		if err == nil {
			err = r.sendAll(orders)
		}
		if err != nil {
			return err
		}
		if len(orders) > 0 {
			session.Go(ctx, func(tx *runtime.Tx) error { // if this fails, the orders are sent again at worst
				takeOut(tx, orders)
				cursors.Put(tx, "outbox", commit.Stamp)
				return nil
			})
		}
	}
	return nil
}

func ordersIn(commit kv.Commit) (orders []order, _ error) {
	for _, w := range commit.Writes {
		if w.Value == nil { // the relay has taken it out
			continue
		}
		item, err := outbox.Decode(w.Value)
		if err != nil {
			return nil, err
		}
		orders = append(orders, order{w.Key[len(outbox.Prefix):], item})
	}
	return orders, nil
}

func (r relay) sendAll(orders []order) error {
	for _, o := range orders {
		if err := r.send(o); err != nil {
			return err
		}
	}
	return nil
}

func takeOut(tx *runtime.Tx, orders []order) {
	for _, o := range orders {
		outbox.Delete(tx, o.ID)
	}
}
