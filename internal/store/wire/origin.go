package wire

import (
	"fmt"
	"math/rand/v2"

	"github.com/cespare/xxhash/v2"

	"github.com/mulligan-kv/mulligan/hlc"
)

// An origin says who wrote a version:
//
//	 63  62      40 39       16 15     0
//	+---+----------+-----------+--------+
//	| 0 |  epoch   | registr.  | client |   a job's client; the coordinator gives it
//	+---+----------+-----------+--------+
//	| 1 |            random             |   a client of kv, which asks nobody
//	+---+-------------------------------+
//
// With the epoch in every stamp, a fence over a range of origins refuses whole
// epochs, and no message needs to name its own.
const (
	clientBits       = 16
	registrationBits = 24
	plainBit         = 1 << 63

	// MaxClients is how many origins one registration spans.
	MaxClients = 1 << clientBits
	// RestoreOrigins is how many of a registration's last origins a restore may write with. They count as client 0.
	RestoreOrigins = MaxClients / 2
	// MaxRegistrations is the most origins that one epoch can give out.
	MaxRegistrations = 1 << registrationBits
)

// An Epoch is a span of the cluster's life in which nothing has crashed.
type Epoch uint32

// Origin returns the origin of a job's client on the given registration.
func (e Epoch) Origin(registration uint32, client int) hlc.Origin {
	return hlc.Origin(e)<<(registrationBits+clientBits) | hlc.Origin(registration)<<clientBits | hlc.Origin(client)
}

// EpochOf returns the epoch of a job's client.
func EpochOf(o hlc.Origin) Epoch { return Epoch(o >> (registrationBits + clientBits)) }

// RegistrationOf returns the first origin of the registration that o belongs to. An engine's workers share a registration.
func RegistrationOf(o hlc.Origin) hlc.Origin { return o - o%MaxClients }

// ClientOf returns the number that a client has within its job. It is false for
// a client of kv.
func ClientOf(o hlc.Origin) (client int, ok bool) {
	if client = int(o % MaxClients); client >= MaxClients-RestoreOrigins {
		client = 0
	}
	return client, o&plainBit == 0
}

// Plain reports whether a client of kv wrote the version with this stamp.
func Plain(s hlc.Stamp) bool { return s.Origin&plainBit != 0 }

// ByRestore reports whether a restore wrote the version with this stamp.
func ByRestore(s hlc.Stamp) bool {
	return !Plain(s) && s.Origin%MaxClients >= MaxClients-RestoreOrigins
}

// OneCommit reports whether two stamps are those of one commit. A restore gives a key's concurrent versions the
// same time, and neighbouring origins on one registration.
func OneCommit(a, b hlc.Stamp) bool {
	return a == b || ByRestore(a) && ByRestore(b) && a.Time == b.Time && RegistrationOf(a.Origin) == RegistrationOf(b.Origin)
}

// NewPlainOrigin returns an origin for a client of kv. It must differ between
// runs with one seed, so it does not come from the seed.
func NewPlainOrigin() hlc.Origin { return plainBit | hlc.Origin(rand.Uint64()) }

// NamedOrigin returns the origin of the clients of kv that share a name.
func NamedOrigin(name string) hlc.Origin { return plainBit | hlc.Origin(xxhash.Sum64String(name)) }

// Writer names an origin for people.
func Writer(o hlc.Origin) string {
	if client, ok := ClientOf(o); ok {
		return fmt.Sprintf("client %d", client)
	}
	return fmt.Sprintf("kv client %08x", uint32(o))
}
