package main

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// function locks a task's rows in the order of their keys, so that no two calls deadlock. It then runs a program's PL/pgSQL, and
// writes what has changed. Its transaction commits without waiting, so the locks are not held for the trip to a standby.
const function = `
CREATE FUNCTION task(keys int8[], a float8[], OUT v float8[], OUT wake int[]) LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
#variable_conflict use_variable
DECLARE n int := cardinality(keys); was float8[];
BEGIN
  SELECT array_agg(nullif(locked.value, 'NaN') ORDER BY array_position(keys, locked.k)) INTO was
    FROM (SELECT k, kv.v FROM kv WHERE k = ANY (keys) ORDER BY k FOR NO KEY UPDATE) AS locked (k, value);
  v := was;
  wake := '{}';
  BODY
  FOR i IN 1..n LOOP
    IF v[i] IS DISTINCT FROM was[i] THEN UPDATE kv SET v = v[i] WHERE k = keys[i]; END IF;
  END LOOP;
  v := array_replace(v, NULL, 'NaN');
END $$`

const (
	beginCall = "BEGIN"
	callTask  = "SELECT v, wake, set_config('synchronous_commit', 'off', true) FROM task($1, $2)"
	// awaitStandby is a transaction that only writes to the log. Once a standby has it, it has all that came before.
	awaitStandby = "SELECT pg_logical_emit_message(true, '', ''::text)"
)

type procedureClient struct{ postgresClient }

// update takes one round trip, and the standby's.
func (c procedureClient) update(ctx context.Context, _ program, s step) (outcome, error) {
	done := outcome{attempts: 1}
	var calls pgx.Batch
	calls.Queue(beginCall)
	calls.Queue(callTask, s.keys, s.args).QueryRow(func(row pgx.Row) error { return row.Scan(&done.values, &done.wake, nil) })
	calls.Queue(commit)
	calls.Queue(awaitStandby)
	err := c.conn.SendBatch(ctx, &calls).Close()
	for i := range done.wake {
		done.wake[i]-- // it counts from 1
	}
	return done, err
}
