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

// A Kind is one of the six transactions.
type Kind uint8

// The kinds.
const (
	Amalgamate Kind = iota
	Balance
	DepositChecking
	SendPayment
	TransactSavings
	WriteCheck
)

// mix has each kind's share in percent, as H-Store has them.
var mix = [...]int{Amalgamate: 15, Balance: 15, DepositChecking: 15, SendPayment: 25, TransactSavings: 15, WriteCheck: 15}

// An Order is one transaction. Only some kinds have a use for the payee and the amount.
type Order struct {
	Kind            Kind
	Customer, Payee int
	Amount          int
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

func (o Order) run(tx *runtime.Tx) (r receipt, err error) {
	customer := strconv.Itoa(o.Customer)
	savings, checking := &row{Savings, customer, Opening}, &row{Checking, customer, Opening}
	payee, ledger := &row{Checking, strconv.Itoa(o.Payee), Opening}, &row{Ledgers, o.ledger, 0}
	reads := [...][]*row{
		Amalgamate:      {savings, checking, payee},
		Balance:         {savings, checking},
		DepositChecking: {checking, ledger},
		SendPayment:     {checking, payee},
		TransactSavings: {savings, ledger},
		WriteCheck:      {savings, checking, ledger},
	}
	if err := fetch(tx, reads[o.Kind]...); err != nil {
		return r, err
	}
	switch o.Kind {
	case Amalgamate:
		payee.add(tx, savings.value+checking.value)
		savings.add(tx, -savings.value)
		checking.add(tx, -checking.value)
	case Balance:
	case DepositChecking:
		r.inflow = o.Amount
		checking.add(tx, r.inflow)
	case SendPayment:
		if r.declined = checking.value < o.Amount; !r.declined {
			checking.add(tx, -o.Amount)
			payee.add(tx, o.Amount)
		}
	case TransactSavings:
		if r.declined = savings.value+o.Amount < 0; !r.declined {
			r.inflow = o.Amount
			savings.add(tx, r.inflow)
		}
	case WriteCheck:
		if r.inflow = -o.Amount; savings.value+checking.value < o.Amount {
			r.inflow-- // the fee for an overdraft
		}
		checking.add(tx, r.inflow)
	}
	ledger.add(tx, r.inflow)
	return r, nil
}
