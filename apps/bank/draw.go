package bank

import (
	"math"
	"math/rand/v2"
	"slices"
)

// A Popularity says how likely each customer is to be drawn, as cumulative weights. It exists because the standard
// library's Zipf takes no exponent below 1. Only a benchmark that drives another store needs it.
type Popularity []float64

// NewPopularity takes the exponent of a Zipf distribution, which is zero for an even one.
func NewPopularity(customers int, skew float64) Popularity {
	p, sum := make(Popularity, customers), 0.0
	for i := range p {
		sum += math.Pow(float64(i+1), -skew)
		p[i] = sum
	}
	return p
}

func (p Popularity) customer(r *rand.Rand) int {
	i, _ := slices.BinarySearch(p, r.Float64()*p[len(p)-1])
	return i
}

// Draw returns a transaction of the usual mix. There must be at least two customers.
func (p Popularity) Draw(r *rand.Rand) Order {
	o := Order{Customer: p.customer(r), Amount: 1 + r.IntN(100)}
	for roll := r.IntN(100); roll >= mix[o.Kind]; o.Kind++ {
		roll -= mix[o.Kind]
	}
	for o.Payee = o.Customer; o.Payee == o.Customer; {
		o.Payee = p.customer(r)
	}
	if o.Kind == TransactSavings && r.IntN(2) == 0 {
		o.Amount = -o.Amount
	}
	return o
}
