package wire

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/mulligan-kv/mulligan/hlc"
	"github.com/mulligan-kv/mulligan/retrolog"
)

func TestARefusalKeepsItsTextAndAKnownCause(t *testing.T) {
	for cause, known := range map[error]bool{hlc.ErrTooFarAhead: true, retrolog.ErrCorrupt: true, ErrInvalid: true, io.EOF: false} {
		err := fmt.Errorf("key k: %w", cause)
		if got := Refuse(err); got.Error() != err.Error() || errors.Is(got, cause) != known {
			t.Errorf("%q became %q, caused by %v", err, got, got.Unwrap())
		}
	}
	if got := (&Refusal{Cause: 200}).Unwrap(); got != nil {
		t.Errorf("a cause from a later version is taken for %v", got)
	}
}

func TestAnEpochIsOneRangeOfOrigins(t *testing.T) {
	last := Epoch(7).Origin(MaxRegistrations-1, MaxClients-1)
	if next := Epoch(8).Origin(0, 0); last+1 != next {
		t.Errorf("epoch 7 ends at %x, and epoch 8 begins at %x", last, next)
	}
	if client, ok := ClientOf(last - RestoreOrigins); EpochOf(last) != 7 || client != MaxClients-RestoreOrigins-1 || !ok {
		t.Errorf("%x is read as client %d (%t) of epoch %d", last, client, ok, EpochOf(last))
	}
	if _, ok := ClientOf(NewPlainOrigin()); ok {
		t.Error("a client of kv is taken for a job's")
	}
}
