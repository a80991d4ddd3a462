package bank

import (
	"math"
	"math/rand/v2"
	"slices"
)

// A popularity has, for each customer, the weight of it and all before it. The standard library's Zipf takes no exponent below 1.
type popularity []float64

func newPopularity(customers int, skew float64) popularity {
	p, sum := make(popularity, customers), 0.0
	for i := range p {
		sum += math.Pow(float64(i+1), -skew)
		p[i] = sum
	}
	return p
}

func (p popularity) customer(r *rand.Rand) int {
	i, _ := slices.BinarySearch(p, r.Float64()*p[len(p)-1])
	return i
}

func (p popularity) order(r *rand.Rand, ledger string) order {
	o := order{customer: p.customer(r), amount: 1 + r.IntN(100), ledger: ledger}
	for roll := r.IntN(100); roll >= mix[o.kind]; o.kind++ {
		roll -= mix[o.kind]
	}
	for o.payee = o.customer; o.payee == o.customer; {
		o.payee = p.customer(r)
	}
	if o.kind == transactSavings && r.IntN(2) == 0 {
		o.amount = -o.amount
	}
	return o
}
