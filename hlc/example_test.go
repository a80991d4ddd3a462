package hlc_test

import (
	"errors"
	"fmt"
	"time"

	"github.com/mulligan-kv/mulligan/hlc"
)

func Example() {
	noon := time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)
	sender := hlc.New(hlc.Config{Source: noon.UTC})
	receiver := hlc.New(hlc.Config{Source: noon.Add(-time.Second).UTC})

	// The receiver's clock is a second slow, yet the message arrives after it was sent.
	sent := sender.Now()
	if err := receiver.Observe(sent); err != nil {
		panic(err)
	}
	fmt.Println("sent    ", sent)
	fmt.Println("received", receiver.Now())

	// A clock that is far wrong drags no other along.
	err := receiver.Observe(sent.Add(time.Hour))
	fmt.Println("refused:", errors.Is(err, hlc.ErrTooFarAhead))
	// Output:
	// sent     2026-01-02T12:00:00.000000000Z
	// received 2026-01-02T12:00:00.000000001Z
	// refused: true
}
