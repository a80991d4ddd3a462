// Package bank is the SmallBank benchmark of M. Alomari, M. Cahill, A. Fekete and U. Röhm, with H-Store's sixth
// transaction. Its clients send transactions as a service's would, half through Do and half in sessions.
//
// Money that enters or leaves the bank is also entered in a ledger, of which each client has its own. So in any committed
// state the accounts add up to their opening balances plus the ledgers, however many processes are at work.
package bank

import (
	"strconv"

	"github.com/mulligan-kv/mulligan/runtime"
)

// Opening is the balance of an account that has no row yet, so there is nothing to load.
const Opening = 10_000

// The tables. A customer's rows are named by a number, and a ledger by its run and its client.
var (
	Savings  = runtime.Table[int]{Prefix: "bank/savings/"}
	Checking = runtime.Table[int]{Prefix: "bank/checking/"}
	Ledgers  = runtime.Table[int]{Prefix: "bank/ledger/"}
)

type kind uint8

const (
	amalgamate kind = iota
	balance
	depositChecking
	sendPayment
	transactSavings
	writeCheck
)

// mix has each kind's share in percent, as H-Store has them.
var mix = [...]int{amalgamate: 15, balance: 15, depositChecking: 15, sendPayment: 25, transactSavings: 15, writeCheck: 15}

// An order is one transaction. Only some kinds have a use for the payee and the amount.
type order struct {
	kind            kind
	customer, payee int
	amount          int
	ledger          string
}

// A receipt tells what an order did.
type receipt struct {
	inflow   int  // to the bank as a whole
	declined bool // for want of funds
}

// A row is one number that an order reads, and may change.
type row struct {
	table runtime.Table[int]
	name  string
	value int
}

func (r *row) add(tx *runtime.Tx, amount int) {
	if r.value += amount; amount != 0 {
		r.table.Put(tx, r.name, r.value)
	}
}

// fetch reads rows in one request. Those that are absent keep their value.
func fetch(tx *runtime.Tx, rows ...*row) error {
	keys := make([]string, len(rows))
	for i, r := range rows {
		keys[i] = r.table.Key(r.name)
	}
	values, err := tx.GetMany(keys)
	for i := 0; err == nil && i < len(values); i++ {
		if values[i] != nil {
			rows[i].value, err = rows[i].table.Decode(values[i])
		}
	}
	return err
}

func (o order) run(tx *runtime.Tx) (r receipt, err error) {
	customer := strconv.Itoa(o.customer)
	savings, checking := &row{Savings, customer, Opening}, &row{Checking, customer, Opening}
	payee, ledger := &row{Checking, strconv.Itoa(o.payee), Opening}, &row{Ledgers, o.ledger, 0}
	reads := [...][]*row{
		amalgamate:      {savings, checking, payee},
		balance:         {savings, checking},
		depositChecking: {checking, ledger},
		sendPayment:     {checking, payee},
		transactSavings: {savings, ledger},
		writeCheck:      {savings, checking, ledger},
	}
	if err := fetch(tx, reads[o.kind]...); err != nil {
		return r, err
	}
	switch o.kind {
	case amalgamate:
		payee.add(tx, savings.value+checking.value)
		savings.add(tx, -savings.value)
		checking.add(tx, -checking.value)
	case balance:
	case depositChecking:
		r.inflow = o.amount
		checking.add(tx, r.inflow)
	case sendPayment:
		if r.declined = checking.value < o.amount; !r.declined {
			checking.add(tx, -o.amount)
			payee.add(tx, o.amount)
		}
	case transactSavings:
		if r.declined = savings.value+o.amount < 0; !r.declined {
			r.inflow = o.amount
			savings.add(tx, r.inflow)
		}
	case writeCheck:
		if r.inflow = -o.amount; savings.value+checking.value < o.amount {
			r.inflow-- // the fee for an overdraft
		}
		checking.add(tx, r.inflow)
	}
	ledger.add(tx, r.inflow)
	return r, nil
}
