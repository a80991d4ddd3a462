package runtime

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"reflect"
	"slices"
	"strconv"

	"github.com/mulligan-kv/mulligan/internal/store/wire"
	"github.com/mulligan-kv/mulligan/kv"
)

// A Table gives typed access to the keys under one prefix. Each key is a row, whose value is a T stored as JSON. A
// Table holds no state, so you can declare it as a package variable.
//
// Numbers are stored as decimal text, which predicates can compare directly. For a string or a struct, a predicate
// selects the whole row or one field with [github.com/mulligan-kv/mulligan/monitor.Literal.In].
//
// As usual with JSON, unexported fields are not stored. A write fails if nothing of the value would be left, or if it
// has a string that is not UTF-8. A number in an interface, as in a map[string]any, comes back as a float64 if that
// keeps its value. Otherwise it comes back as an int64, a uint64 or a [json.Number].
type Table[T any] struct{ Prefix string }

// Key returns the key of the row called name.
func (t Table[T]) Key(name string) string { return t.Prefix + name }

// use returns the key of a row, and tells the job's audit what type it holds.
func (t Table[T]) use(tx *Tx, name string) string {
	key := t.Key(name)
	tx.inner.Declare(key, reflect.TypeFor[T]())
	return key
}

// Get returns a row, and whether it is present. If not, the value is T's zero.
func (t Table[T]) Get(tx *Tx, name string) (value T, present bool, err error) {
	data, err := tx.Get(t.use(tx, name))
	if data == nil || err != nil {
		return value, false, err
	}
	value, err = t.Decode(data)
	return value, err == nil, err
}

// Put sets a row. A value that JSON cannot hold fails the task.
func (t Table[T]) Put(tx *Tx, name string, value T) {
	data, err := t.Encode(value)
	tx.inner.Check(err)
	tx.Put(t.use(tx, name), data)
}

// Delete removes a row.
func (t Table[T]) Delete(tx *Tx, name string) { tx.Delete(t.use(tx, name)) }

// A Row is one row of a table. Its Name is its key without the table's prefix.
type Row[T any] struct {
	Name  string
	Value T
}

// Scan yields the rows in order of name, under the rules of [Tx.Scan]. If another table's prefix begins with this
// one's, Scan yields that table's rows too.
func (t Table[T]) Scan(tx *Tx) iter.Seq2[Row[T], error] { return t.Range(tx, kv.Range{}) }

// Range yields one page of rows, under the rules of [Tx.Range]. The Prefix and After of r apply to the rows' names,
// without the table's prefix.
func (t Table[T]) Range(tx *Tx, r kv.Range) iter.Seq2[Row[T], error] {
	r.Prefix = t.Key(r.Prefix)
	if r.After != "" {
		r.After = t.Key(r.After)
	}
	return func(yield func(Row[T], error) bool) {
		for item, err := range tx.Range(r) {
			var row Row[T]
			if err == nil {
				row.Name = item.Key[len(t.Prefix):]
				t.use(tx, row.Name)
				row.Value, err = t.Decode(item.Value)
			}
			if !yield(row, err) || err != nil {
				return
			}
		}
	}
}

// Load writes many rows, and returns once all have committed. It uses one transaction for each thousand rows or each
// megabyte, so after an error some rows may have been written.
func (t Table[T]) Load(ctx context.Context, c *Cluster, rows map[string]T) error {
	names, values := slices.Sorted(maps.Keys(rows)), make([][]byte, len(rows))
	for i, name := range names {
		var err error
		values[i], err = t.Encode(rows[name])
		if err := cmp.Or(err, wire.CheckWrite(t.Key(name), values[i])); err != nil {
			return err
		}
	}
	session := c.NewSession()
	var batches []*Pending
	for start, end := 0, 0; start < len(names); start = end {
		for size := 0; end < len(names) && end-start < 1000 && size < 1<<20; end++ {
			size += len(t.Prefix) + len(names[end]) + len(values[end])
		}
		names, values := names[start:end], values[start:end]
		batches = append(batches, session.Go(ctx, func(tx *Tx) error {
			for i, name := range names {
				tx.Put(t.use(tx, name), values[i])
			}
			return nil
		}))
	}
	var first error
	for _, batch := range batches {
		first = cmp.Or(first, batch.Wait(ctx))
	}
	return first
}

// Read reads one row, in a transaction of its own. Inside a task or a transaction, use Get.
func (t Table[T]) Read(ctx context.Context, c *Cluster, name string) (value T, present bool, err error) {
	value, err = Call(ctx, c, func(tx *Tx) (value T, err error) {
		value, present, err = t.Get(tx, name)
		return value, err
	})
	return value, present && err == nil, err
}

// ReadAll reads all the rows, in a transaction of its own. It has the limits of one [Tx.Scan].
func (t Table[T]) ReadAll(ctx context.Context, c *Cluster) (map[string]T, error) {
	return Call(ctx, c, func(tx *Tx) (map[string]T, error) {
		rows := map[string]T{}
		for row, err := range t.Scan(tx) {
			if err != nil {
				return nil, err
			}
			rows[row.Name] = row.Value
		}
		return rows, nil
	})
}

// Encode returns value as the store holds it, for loading a table through kv.
func (t Table[T]) Encode(value T) ([]byte, error) {
	if n, ok := any(&value).(*int); ok {
		return strconv.AppendInt(nil, int64(*n), 10), nil
	}
	data, err := json.Marshal(value)
	if err == nil && hasLongNumber(data) && hasRoundedFloat(data) {
		data, err = json.Marshal(withExponents(reflect.ValueOf(&value).Elem(), 0).Interface())
	}
	if err == nil && mayHaveLost(data) {
		err = findLoss(reflect.ValueOf(value), "the row", 0)
	}
	if err != nil {
		return nil, fmt.Errorf("a value for table %q: %w", t.Prefix, err)
	}
	return data, nil
}

// Decode is the inverse of Encode.
func (t Table[T]) Decode(data []byte) (T, error) {
	// A task reads dozens of values, and most are numbers, for which JSON's reflection would
	// cost more than all the rest of the read.
	var number T
	var err error
	switch n := any(&number).(type) {
	case *int:
		*n, err = strconv.Atoi(string(data))
	case *float64:
		*n, err = strconv.ParseFloat(string(data), 64)
	default:
		return t.decodeJSON(data)
	}
	if err != nil {
		return t.decodeJSON(data)
	}
	return number, nil
}

func (t Table[T]) decodeJSON(data []byte) (value T, err error) {
	if hasLongNumber(data) && json.Valid(data) {
		err = decodeExactly(data, &value)
	} else {
		err = json.Unmarshal(data, &value)
	}
	if err != nil {
		return value, fmt.Errorf("the value %.40q in table %q: %w", data, t.Prefix, err)
	}
	return value, nil
}
